"""Judge the solver on seeded patchy cables and sheets, against independent finite volumes.

No case may be more than twice its accuracy off without a warning, and at most 5 % of the right
ones may warn. References are remembered in .peers/patchy, or in the folder $PATCHY_CACHE.
"""

import argparse
import collections
import contextlib
import csv
import hashlib
import itertools
import json
import math
import os
import signal
import sys
import tempfile
import time
import warnings
from pathlib import Path
from typing import NamedTuple

from patchy_drawing import draw
from patchy_writing import case_of, toml
from solvers.finite_volumes import Reference, difference, reference
from solvers.patchy_problem import Problem

import fhn_dolfinx as fhn

HERE = Path(__file__).parent
REFERENCE_SOURCES = ("finite_volumes.py", "patchy_grids.py", "patchy_problem.py")
ALLOWED_ERROR = 2  # accuracies
ALLOWED_FALSE_ALARMS = 0.05
REFERENCE_ERROR = 1 / 3  # accuracies
TIME_LIMIT = 120  # seconds. A run should take a few, so one that takes these has stalled.


class Patchy(NamedTuple):
    kind: str
    case: dict
    problem: Problem
    reference: Reference


class Verdict(NamedTuple):
    error: float  # in accuracies
    warnings: list[str]
    reported: float | None  # the run's own measure of its error
    seconds: float
    failure: str = ""

    @property
    def is_right(self):
        return self.error <= ALLOWED_ERROR


def remembered_reference(problem, tolerance):
    key = hashlib.sha256(repr((problem, tolerance)).encode())
    for name in REFERENCE_SOURCES:
        key.update((HERE / "solvers" / name).read_bytes())
    folder = Path(os.environ.get("PATCHY_CACHE", HERE / ".peers" / "patchy"))
    path = folder / f"{key.hexdigest()[:24]}.json"
    if not path.exists():
        folder.mkdir(parents=True, exist_ok=True)
        draft = path.with_suffix(f".{os.getpid()}")
        draft.write_text(json.dumps(reference(problem, tolerance)))
        draft.replace(path)
    return Reference(*json.loads(path.read_text()))


def patchy_case(seed):
    """It is drawn again until its reference is beyond doubt, and a wave reaches the first probe."""
    for attempt in itertools.count():
        drawn = draw(seed, attempt)
        found = remembered_reference(drawn.problem, REFERENCE_ERROR * drawn.accuracy)
        if not found.doubt and found.crossings[0]:
            kind = "/".join([drawn.kind, drawn.style, drawn.start])
            return Patchy(kind, case_of(drawn), drawn.problem, found)


def crossings_of(folder, probes):
    found = [[] for _ in range(probes)]
    for row in csv.DictReader((folder / "activations.csv").read_text().splitlines()):
        times = (float(row[key] or "nan") for key in ("activation", "recovery"))
        found[int(row["probe"])] += filter(math.isfinite, times)
    return found


@contextlib.contextmanager
def time_limit(seconds):
    def stop(*_):
        raise RuntimeError(f"The run has not ended within {seconds} s.")

    earlier = signal.signal(signal.SIGALRM, stop)
    signal.alarm(seconds)
    try:
        yield
    finally:
        signal.alarm(0)
        signal.signal(signal.SIGALRM, earlier)


def judge(patchy, limit=TIME_LIMIT):
    """A run that fails or stalls is wrong, and has not warned."""
    began, accuracy = time.perf_counter(), patchy.case["accuracy"]
    with tempfile.TemporaryDirectory() as scratch, warnings.catch_warnings():
        warnings.simplefilter("ignore", fhn.CaseWarning)
        folder = Path(scratch, "out")
        try:
            with time_limit(limit):
                fhn.run(patchy.case, folder, progress=False)
        except Exception as error:
            # Within PETSc, the time limit turns into another error.
            seconds, failure = time.perf_counter() - began, f"{type(error).__name__}: {error}"
            return Verdict(math.inf, [], None, seconds, failure if seconds < limit else "stalled")
        record = json.loads((folder / "run.json").read_text(encoding="utf-8"))
        found = crossings_of(folder, len(patchy.problem.probes))
    error = difference(found, patchy.reference.crossings) / accuracy
    reported = (record.get("verification") or {}).get("error")
    return Verdict(error, record["warnings"], reported, time.perf_counter() - began)


def show(seed):
    patchy = patchy_case(seed)
    print(f"# Seed {seed}: {patchy.kind}. Activation, recovery and so on, at each probe:")
    for probe, times in enumerate(patchy.reference.crossings):
        print(f"#   {probe}:", ", ".join(f"{t:.6g}" for t in times) or "never")
    print(f"# These are certain to {patchy.reference.error:.0e}.\n{toml(patchy.case)}")


def judge_all(seeds, limit):
    """Whether both conditions hold."""
    groups = collections.defaultdict(list)
    print(f"seed {'kind':<38} accuracy error/accuracy warned reported seconds")
    for seed in seeds:
        patchy = patchy_case(seed)
        verdict = judge(patchy, limit)
        groups[verdict.is_right, bool(verdict.warnings)].append(seed)
        reported = "-" if verdict.reported is None else f"{verdict.reported:.1e}"
        print(
            f"{seed:4} {patchy.kind:<38} {patchy.case['accuracy']:8.0e} {verdict.error:14.2f}",
            f"{'yes' if verdict.warnings else 'no':>6} {reported:>8} {verdict.seconds:7.1f}",
            *[] if verdict.is_right else ["WRONG", *verdict.failure.splitlines()[:1]],
            flush=True,
        )
    silent, false_alarms, right = groups[False, False], groups[True, True], groups[True, False]
    for name, group in (
        ("wrong and silent", silent),
        ("wrong and warned", groups[False, True]),
        ("right and warned", false_alarms),
    ):
        print(f"{name}: {len(group)}", f"(seeds {','.join(map(str, group))})" if group else "")
    print(f"right: {len(right)}")
    return not silent and len(false_alarms) <= ALLOWED_FALSE_ALARMS * len(right + false_alarms)


def seeds_of(text):
    parts = [[int(x) for x in part.split(":")] for part in text.split(",")]
    return [seed for part in parts for seed in (range(*part) if len(part) > 1 else part)]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=seeds_of, default="0:200", help="as in 0:200 or 3,17,40:45")
    parser.add_argument("--show", type=int, metavar="SEED", help="print a case as TOML")
    parser.add_argument("--limit", type=int, default=TIME_LIMIT, help="seconds for each run")
    arguments = parser.parse_args()
    if arguments.show is not None:
        show(arguments.show)
    else:
        sys.exit(not judge_all(arguments.seeds, arguments.limit))
