"""`verify`: a run's error is measured by a finer run, and lowered if its settings are open."""

import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..case.loading import load_case
from ..case.rules import saved_fields
from ..case.schema import Case
from ..errors import CaseWarning, InputError, RunError, noting_warnings
from ..planning.finer import Choices, work_of
from ..planning.planner import choices_for
from ..planning.resolution import HIGHEST_DEGREE, RISE
from ..problem import Problem
from ..stepping.step import Step
from .comparison import Course, differences
from .recording import Measures, Recording, places_of

# Unasked, the finer run may take this much work, in the seconds of `work_of`. Once it has shown the
# error to be too large, each further run may take the second number.
_CHECK_SECONDS, _REFINEMENT_SECONDS = 2.0, 15.0
_SLACK = 3  # Cells that follow the tissue may make the finer run so much dearer than was thought.
_MOST_REFINEMENTS = 3
_MARGIN = 1.15  # The finer run has some error too, mostly of the same sign.
# An error holds up to twice the accuracy. As a margin, it is lowered from a little before.
_HOLDS, _REFINE_FROM = 2.0, 1.5
# An upstroke counts for this share of the run at most: a wrong plan must not excuse an error.
_LONGEST_RISE = 0.01
_PARTED = 0.05  # Chaos takes the difference at least so far.
_PROGRESS = 0.7  # A refinement that leaves more of the error than this has not met its cause.


class Interrupted(Exception):
    """A signal has asked the run to stop."""


@dataclass(frozen=True)
class Verdict:
    error: float
    holds: bool
    largest_in: str
    agree_until: float | None  # if the two runs agree at first, and part later
    #: For the open keys, if a finer run is to be delivered; and how many refinements that took.
    choices: Choices | None = None
    refinements: int = 0


class Verification:
    """It watches the first run, for as long as a second may follow. All methods are collective."""

    def __init__(
        self,
        case: Case,
        problem: Problem,
        points: dict[str, np.ndarray],
        should_stop: Callable[[], bool],
        *,
        is_continued: bool,
    ) -> None:
        """`case` is as the user gave it."""
        self._case, self._first, self._should_stop = case, problem, should_stop
        # A case that gives speeds means to run coarse, so it is not refined unasked.
        is_open = case.verify is None and not is_continued and not problem.plan.speeds
        self._is_wanted = bool(case.verify) or is_open
        self._recording: Recording | None = None
        self._is_continued = is_continued
        self._fixed_steps = (problem.driver.planned_steps() or [0])[0]
        if self.may_follow():
            self._places = places_of(problem, points)
            # A continued run has skipped its pacing, which the others must then do themselves.
            is_stored = case.initial or (case.model.prepace and not is_continued)
            self._start = (problem.space, problem.state.copy()) if is_stored else None
            self._recording = None if is_continued else Recording(problem, self._places)

    def may_follow(self) -> bool:
        """Whether the finer run will be made, if this one takes no further step."""
        return self._is_wanted and self._affords(self._first, _CHECK_SECONDS)

    def _affords(self, problem: Problem, work: float, changes: Choices | None = None) -> bool:
        steps = max(problem.driver.steps, self._fixed_steps)
        return bool(self._case.verify) or work_of(problem.outline, steps, changes) <= work

    def observe(self, step: Step) -> None:
        if self._recording and self.may_follow():
            self._recording.observe(step)

    def verdict(self) -> Verdict | None:
        """Once the first run has ended. If the finer one fails, its error is raised."""
        first: Verdict | None = None
        best: Verdict | None = None
        try:
            for verdict in self._verdicts() if self.may_follow() else ():
                first = first or verdict
                # An error of 1 is a lost beat, which says nothing of the progress.
                has_stalled = best and 1 > verdict.error > _PROGRESS * best.error
                best = best if best and best.error < verdict.error else verdict
                if has_stalled or best.error <= _REFINE_FROM * self._case.accuracy:
                    break
        except (InputError, RunError):
            if best is None:
                raise
        except Interrupted:
            if first is None:
                raise
            return first
        return best

    def _verdicts(self) -> Iterator[Verdict]:
        """On the first run, and then on finer and finer ones of its open keys."""
        first, choices = self._first, dict[str, Any]()
        if self._recording:
            problem, measures = first, self._recording.measures()
        else:  # What came before the checkpoint is gone.
            problem, measures = self._run(first.case, None)
        # A stored state, or the results before a checkpoint, tie a run to its cells.
        open_keys = () if self._is_continued or first.case.initial else first.plan.chosen
        verdict = None
        for count in range(_MOST_REFINEMENTS + 1):
            changes = first.finer_than(problem)
            if not self._affords(
                problem, _REFINEMENT_SECONDS if count else _SLACK * _CHECK_SECONDS, changes
            ):
                if verdict:  # This run cannot be checked, but is no worse than the one before.
                    yield replace(verdict, choices=choices, refinements=count)
                return
            finer = self._run(load_case(problem.case, changes), measures.times)
            verdict = replace(
                self._compared(measures, finer[1]), choices=choices, refinements=count
            )
            yield verdict
            own = choices_for(changes, open_keys)
            if own.get("space.degree", HIGHEST_DEGREE) < problem.space.degree:
                del own["space.degree"]
            if not own or count == _MOST_REFINEMENTS:
                return
            choices = {k: x for k, x in choices.items() if not k.startswith("mesh")} | own
            if own != changes:
                finer = self._run(load_case(problem.case, own), measures.times)
            problem, measures = finer

    def _run(self, case: Case, times: np.ndarray | None) -> tuple[Problem, Measures]:
        first = self._first
        with noting_warnings([]), warnings.catch_warnings(action="ignore", category=CaseWarning):
            problem = Problem(case, first.own_mesh, first.comm, start=self._start)
            recording = Recording(problem, self._places, times)
            for step in problem.steps():
                recording.observe(step)
                if self._should_stop():
                    raise Interrupted
        return problem, recording.measures()

    def _compared(self, measures: Measures, finer: Measures) -> Verdict:
        case, plan, limit = self._case, self._first.plan, _HOLDS * self._case.accuracy
        # Tissue that starts at rest, and that nothing else drives, waits for its first stimulus.
        equations = self._first.tissue.equations
        waits = not (
            equations.initial
            or equations.exact
            or equations.source
            or case.boundary
            or case.initial
        )
        onset = min(
            (x.start for x in case.stimulus if waits and x.start < case.time.end), default=0.0
        )
        rise = RISE / plan.upstroke_rate if plan.upstroke_rate else 0.0
        rise = min(rise, _LONGEST_RISE * (case.time.end - onset))
        course = Course(saved_fields(case), onset, case.time.end, rise, plan.may_have_waves)
        found = differences(measures, finer, self._places, course, limit)
        found = [x if x.error >= 1 else x._replace(error=min(x.error * _MARGIN, 1)) for x in found]
        worst, parting = max(found), min((x.t for x in found if x.error > limit), default=0.0)
        agree_until = max((x.t for x in found if x.t < parting), default=None)
        return Verdict(worst.error, worst.error <= limit, worst.what, agree_until)


def assessment(problem: Problem, verdict: Verdict | None) -> dict[str, Any]:
    """The keys of the record that say how the error is known."""
    if verdict is None:
        plan = problem.plan
        is_predicted = plan.expected_error.get("time") and not problem.watch.warning
        basis = "predicted" if is_predicted and not (plan.has_edges or plan.speeds) else "unknown"
        return {"verification": None, "assessment": {"basis": basis}}
    details = {key: getattr(verdict, key) for key in ("largest_in", "agree_until", "refinements")}
    return {
        "verification": {"error": verdict.error, "holds": verdict.holds},
        "assessment": {"basis": "measured", **details},
    }


def verdict_in(record: dict[str, Any], accuracy: float) -> Verdict | None:
    """The error that a record holds, judged by an accuracy that may have changed since."""
    if not record.get("verification"):
        return None
    error, details = record["verification"]["error"], record["assessment"]
    until = details["agree_until"] if record["case"].get("accuracy") == accuracy else None
    holds = error <= _HOLDS * accuracy
    return Verdict(error, holds, details["largest_in"], until, refinements=details["refinements"])


def warning_of(problem: Problem, verdict: Verdict) -> str:
    case, chosen = problem.case, problem.plan.chosen
    text = (
        f"the run is not accurate: against a finer run, its error is {verdict.error:.1e}, where "
        f"accuracy = {case.accuracy:g}. It is largest in {verdict.largest_in}."
    )
    if verdict.agree_until:
        text += f" The two agree until t = {verdict.agree_until:.4g}."
        if problem.plan.may_have_waves and verdict.error > _PARTED:
            text += " If the waves are chaotic, no setting makes them agree for much longer."
    if {"time.tolerance", "mesh.cells"} <= {*chosen}:
        return f"{text} For finer cells and steps, set accuracy = {case.accuracy / 10:g}."
    return f"{text} Use finer cells, or shorter steps."
