"""Scripts for processes of their own: `python mesh_checks.py oddities`, or `damage`."""

import contextlib
import json
import random
import re
import resource
import sys
import time
import warnings
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
from support import SHARED

import fhn_dolfinx as fhn
from fhn_dolfinx.case.schema import Mesh
from fhn_dolfinx.geometry.building import build_domain
from fhn_dolfinx.geometry.description import describe


def facts(path, **table):
    return describe(build_domain(Mesh(file=str(path), **table), MPI.COMM_SELF))


def public_meshes():
    path = SHARED / "meshes" / "expected.json"
    return json.loads(path.read_text()) if path.exists() else {}


def table_of(made):
    return made if isinstance(made, dict) else {"file": made}


def facts_of(table, comm=MPI.COMM_SELF, *, needs_fibres=False):
    with warnings.catch_warnings(action="ignore"):
        domain = build_domain(Mesh(**table), comm, needs_fibres=needs_fibres)
    facts = describe(domain)
    for key in ("regions", "boundaries"):
        facts[key] = {part["name"] or str(part["tag"]): part["measure"] for part in facts[key]}
    return domain, facts | {"sites": [part["name"] for part in facts["sites"]]}


def assert_is_right(table, right, comm=MPI.COMM_SELF):
    right = {key: value for key, value in right.items() if key not in ("note", "outcome")}
    fibres, warning = right.pop("fibre_by_region", {}), right.pop("warning", "")
    domain, facts = facts_of(table, comm, needs_fibres=bool(fibres))
    for key, value in right.items():
        expected = np.array(value) if key == "bounding_box" else value
        assert facts[key] == pytest.approx(expected, abs=1e-12), (key, facts[key])
    assert [warning in text for text in facts["warnings"]] == [True] * bool(warning), facts[
        "warnings"
    ]
    for tag, fibre in fibres.items():
        assert np.allclose(domain.fibres[domain.regions[int(tag)]], np.outer(fibre, fibre))


def oddities():
    from mesh_oddities import ODDITIES

    comm = MPI.COMM_WORLD
    for name, (write, right) in ODDITIES.items():
        Path(name).mkdir(exist_ok=True)
        with contextlib.chdir(name):
            assert_is_right(table_of(comm.bcast(write() if comm.rank == 0 else None)), right, comm)
    print(f"{len(ODDITIES)} are right")


JUNK = [b"", b"-1", b" ", b"nan", b"99999999999999", b"\xff\xff", b"\n", b"0", b"x", b"\0\0\0\x7f"]
MEASURES = ("dimension", "measure", "boundary_measure")
PYTHON_SPEAKS = re.compile(r"Error|index \d|could not|invalid literal|NoneType|reshape|damaged")


def spoilt(data, kind, chance):
    at = chance.randrange(len(data))
    if kind == "truncated":
        return data[:at]
    if kind == "damaged":
        return data[:at] + chance.choice(JUNK) + data[at + chance.choice([0, 1, 2, 4, 9]) :]
    lines = data.split(b"\n")
    lines.insert(chance.randrange(len(lines)), lines.pop(chance.randrange(len(lines))))
    return b"\n".join(lines)


def damage(trials):
    """A changed or moved number may give another mesh that is just as valid. A cut may not.

    Formats without a count or an end cannot know of a cut between two lines, though.
    """
    from mesh_files import FORMATS
    from mesh_oddities import ODDITIES

    size = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
    resource.setrlimit(resource.RLIMIT_AS, (size + 2**30, size + 2**30))
    chance, faults, refusals = random.Random(0), [], 0
    for name, write in (FORMATS | {name: own for name, (own, _) in ODDITIES.items()}).items():
        Path(name).mkdir()
        with contextlib.chdir(name):
            table = table_of(write())
            true = [facts_of(table)[1][key] for key in MEASURES]
            originals = {path: path.read_bytes() for path in sorted(Path().iterdir())}
            for kind in ("truncated", "damaged", "reordered") * trials:
                victim = chance.choice(list(originals))
                victim.write_bytes(spoilt(originals[victim], kind, chance))
                began, fault = time.process_time(), None
                try:
                    facts = facts_of(table)[1]
                    is_same = [facts[key] for key in MEASURES] == pytest.approx(true)
                    is_open_ended = victim.suffix in (".obj", ".inp", ".txt") or not is_counted(
                        victim
                    )
                    if kind == "truncated" and not (is_same or is_open_ended):
                        fault = "another mesh"
                except fhn.InputError as error:
                    refusals += 1
                    fault = PYTHON_SPEAKS.search(str(error)) and str(error)
                except Exception as error:
                    fault = repr(error)
                if fault or time.process_time() - began > 5:
                    faults.append((name, kind, victim.read_bytes()[-60:], fault or "slow"))
                victim.write_bytes(originals[victim])
    assert not faults, "\n".join(map(str, faults))
    print(f"{refusals} refusals")


def is_counted(path):
    """A text whose last number is cut has all its rows."""
    return (
        path.suffix not in (".pts", ".node", ".mesh", ".elem", ".ele", ".off")
        or path.read_bytes()[-1:].isspace()
    )


if __name__ == "__main__":
    oddities() if sys.argv[1] == "oddities" else damage(int(sys.argv[2]))
