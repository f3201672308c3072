"""How far a run is from a finer one, relative as `accuracy` is.

A wave that is late by a share ε of the time that it has run has the error ε, however steep it is.
So where there are waves, a difference counts as the delay that would make it, if that is less than
its share of the field's size. That delay is found in L¹, where it grows with the shift of a front.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .recording import FRAMES, Measures, Places

# A field that varies by less than this share of its value counts as varying by that much. Solves in
# single precision leave a thousandth of that.
_LEAST_VARIATION = 1e-3
_MOVING = 0.1  # Waves still run in a frame whose rate is this share of the largest.
_TINY = 1e-150


class Course(NamedTuple):
    """What the errors of a case are relative to."""

    fields: list[str]
    onset: float  # before which nothing happens
    end: float
    rise: float  # the duration of an upstroke; no time counts as shorter
    has_waves: bool


class Difference(NamedTuple):
    error: float
    what: str
    t: float  # from when it shows


def differences(
    run: Measures, finer: Measures, places: Places, course: Course, limit: float
) -> list[Difference]:
    """`limit` is the error that is allowed."""
    found = list(_of_beats(run.beats, finer.beats, course, limit))
    known = np.isfinite(run.frames[0, 0] + finer.frames[0, 0])  # A curved edge may have moved.
    weights = places.weights[known] / places.weights[known].sum()
    for row, name in enumerate(course.fields):
        own, other, rates = (x[:, row, known] for x in (run.frames, finer.frames, finer.rates))
        background = float(np.median(other))
        size = max(_rms(other - background, weights).max(), _LEAST_VARIATION * abs(background))
        errors = _of_frames(
            own - other, rates, weights, places.diffuses[:, known], row, size, course
        )
        times = np.linspace(0, course.end, FRAMES + 1)
        found += [
            Difference(x, f"the field {name}", t) for x, t in zip(errors, times, strict=True)
        ][1:]
        error = _of_traces(
            run.traces[:, row], finer.traces[:, row], run.times, background, size, course
        )
        found.append(Difference(error, f"{name} at the probes", course.end))
    error = _of_traces(run.ecg, finer.ecg, run.times, 0, 0, course)
    return [*found, Difference(error, "the ECG", course.end)]


def _rms(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    return np.sqrt(values**2 @ weights)


def _of_frames(
    gaps: np.ndarray,
    rates: np.ndarray,
    weights: np.ndarray,
    diffuses: np.ndarray,
    row: int,
    size: float,
    course: Course,
) -> list[float]:
    """Arrays are (frames, points)."""
    if diffuses[row].any():
        weights = weights * diffuses[row]
        errors = _rms(gaps, weights) / max(size, _TINY)
    else:  # It may jump anywhere, and within the cells at a jump no two meshes agree.
        errors = np.median(np.abs(gaps), axis=1) / max(size, _TINY)
    if course.has_waves:
        speeds = np.abs(rates) @ weights
        elapsed = (np.linspace(0, course.end, FRAMES + 1) - course.onset).clip(course.rise)
        # The start of a wave is a small share of what is measured, and so counts as such.
        elapsed = elapsed.clip(elapsed[speeds >= _MOVING * speeds.max()][-1] / 2)
        errors = np.minimum(errors, np.abs(gaps) @ weights / (elapsed * speeds + _TINY))
    return errors.tolist()


def _of_traces(
    own: np.ndarray, other: np.ndarray, times: np.ndarray, zero: float, size: float, course: Course
) -> float:
    """Arrays are (times, places). Their `size` is at least their own distance from `zero`."""
    if not own.size or len(times) < 2:
        return 0.0
    spans, gaps = np.gradient(times), np.nan_to_num(own - other).T
    size = max(size, _rms(np.nan_to_num(other - zero).T, spans / spans.sum()).max(), _TINY)
    errors = _rms(gaps, spans / spans.sum()) / size
    if course.has_waves:
        elapsed = (times - course.onset).clip(course.rise)
        travelled = elapsed[1:] @ np.abs(np.nan_to_num(np.diff(other, axis=0)))
        errors = np.minimum(errors, np.abs(gaps) @ spans / (travelled + _TINY))
    return float(errors.max())


def _of_beats(
    own: np.ndarray, other: np.ndarray, course: Course, limit: float
) -> Iterator[Difference]:
    count = max(len(own), len(other))
    own, other = (
        np.pad(x, ((0, count - len(x)), (0, 0), (0, 0)), constant_values=np.nan)
        for x in (own, other)
    )
    first, gaps = np.fmin(own, other), own - other
    elapsed = (np.fmax(own, other) - course.onset).clip(max(course.rise, _TINY))
    late = np.abs(gaps[:, 0]) / elapsed[:, 0]
    longer = np.abs(gaps[:, 1] - gaps[:, 0]) / (other[:, 1] - other[:, 0]).clip(
        max(course.rise, _TINY)
    )
    # What only one run has may be just about to happen in the other.
    delay = 2 * max(limit, np.nan_to_num(late).max(initial=0))
    is_lost = (np.isnan(own) != np.isnan(other)) & (course.end - first > delay * elapsed)
    for errors, times, what in (
        (late, first[:, 0], "the time of a beat"),
        (longer, first[:, 1], "the duration of a beat"),
        (np.where(is_lost, 1.0, np.nan), first, "a beat that only one of them has"),
    ):
        known = np.isfinite(errors)
        pairs = zip(errors[known].clip(max=1).tolist(), times[known].tolist(), strict=True)
        yield from (Difference(error, what, t) for error, t in pairs)
