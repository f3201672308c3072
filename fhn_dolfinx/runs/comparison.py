"""How far a run is from a finer one, relative as `accuracy` is.

A wave that is late by a share ε of the time that it has run has the error ε, however steep it is.
So where there are waves, a difference counts as the delay that would make it, if that is less than
its share of the field's size.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .recording import FRAMES, Measures, Places, at_most

# A field that varies by less than this share of its value counts as varying by that much. Solves in
# single precision leave a thousandth of that.
_LEAST_VARIATION = 1e-3
_MOVING = 0.1  # Waves still run in a frame whose rate is this share of the largest.
# A field that does not diffuse may jump anywhere, and in the cells at a jump no two meshes agree.
# So its error is cut down at this share of the points, where it is largest.
_AT_JUMPS = 0.2
# A trace is held against the other's range at these shares of a delay, found by bisection.
_SHIFTS, _LEAST_DELAY, _BISECTIONS = np.linspace(-1, 1, 9), 1e-9, 10
_MOST_TRACES = 64  # This caps the cost. Of more, an even selection is compared.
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
    # The ECG of a field that is uniform in space is rounding alone.
    frames = finer.frames[..., known]
    if (
        np.ptp(frames, axis=2).max(axis=0) > _LEAST_VARIATION * np.abs(frames).max(axis=(0, 2))
    ).any():
        error = _of_traces(run.ecg, finer.ecg, run.times, 0, 0, course)
        found.append(Difference(error, "the ECG", course.end))
    return found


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
    else:
        largest = np.quantile(np.abs(gaps), 1 - _AT_JUMPS, axis=1, keepdims=True)
        gaps = gaps.clip(-largest, largest)
    errors = _rms(gaps, weights) / max(size, _TINY)
    if course.has_waves:  # The delay is found in L¹, where it grows with the shift of a front.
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
    own, other = (np.nan_to_num(at_most(x.T, _MOST_TRACES)) for x in (own, other))
    spans = np.gradient(times)
    weights, elapsed = spans / spans.sum(), (times - course.onset).clip(course.rise)
    size = max(size, _rms(other - zero, weights).max(), _TINY)

    def error_with(delay: float) -> float:
        """What is left if each value may come so much earlier or later."""
        shifted = times + delay * _SHIFTS[:, None] * elapsed
        near = np.array([np.interp(shifted, times, trace) for trace in other])
        gaps = own - own.clip(near.min(axis=1), near.max(axis=1))
        gaps[:, shifted[-1] > times[-1]] = 0  # What the other does after the end is not known.
        return float(_rms(gaps, weights).max() / size)

    low, high = _LEAST_DELAY, error_with(0)
    for _ in range(_BISECTIONS) if course.has_waves and high > low else ():
        middle = np.sqrt(low * high)
        low, high = (low, middle) if error_with(middle) <= middle else (middle, high)
    return float(high)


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
