"""When values cross a threshold, from the scheme's own polynomial."""

import functools
from collections.abc import Callable

import numpy as np

from ..stepping.history import Step

_SAMPLES = np.linspace(-1, 0, 17)  # of a step, back from its end


@functools.lru_cache(maxsize=8)
def _tables(nodes: tuple[float, ...]) -> tuple[np.ndarray, np.ndarray]:
    """From levels to the coefficients of their polynomial, and to its values at the samples."""
    to_coefficients = np.linalg.inv(np.vander(nodes))
    return to_coefficients, np.vander(_SAMPLES, len(nodes)) @ to_coefficients


def _crossing_times(step: Step, levels: np.ndarray, rising: np.ndarray) -> np.ndarray:
    """The zero within the step of each column's polynomial: bracketed, then by Newton's method."""
    to_coefficients, to_samples = _tables(tuple(offset / step.size for offset in step.offsets))
    crossed = ((to_samples[1:] @ levels) >= 0) == rising
    crossed[-1] = True
    low = _SAMPLES[crossed.argmax(axis=0)]
    high = low + _SAMPLES[1] - _SAMPLES[0]
    coefficients, s = to_coefficients @ levels, (low + high) / 2
    for _ in range(3):
        value, slope = coefficients[0], np.zeros_like(s)
        for coefficient in coefficients[1:]:
            value, slope = value * s + coefficient, slope * s + value
        s = np.minimum(np.maximum(s - value / np.where(slope == 0, np.inf, slope), low), high)
    return step.t + s * step.size


class Beats:
    """`times[beat, 0]` are activations and `times[beat, 1]` recoveries; NaN until they happen.

    A beat begins with a crossing, so a place that starts above the threshold has none yet.
    """

    def __init__(
        self, threshold: float, values: np.ndarray, times: np.ndarray | None = None
    ) -> None:
        self._threshold = threshold
        self._above = values >= threshold
        self.times = np.empty((0, 2, len(values))) if times is None else times
        self._counts = np.isfinite(self.times[:, 0]).sum(axis=0)

    def update(
        self, step: Step, values: np.ndarray, levels: Callable[[np.ndarray], np.ndarray]
    ) -> None:
        """`levels(places)` gives the values there in every slot of the history."""
        above = values >= self._threshold
        places = np.flatnonzero(above != self._above)
        self._above = above
        if len(places):
            rising = above[places]
            times = _crossing_times(step, levels(places)[step.slots] - self._threshold, rising)
            self._counts[places] += rising
            beats = self._counts[places] - 1
            self.extend(beats.max() + 1)
            begun = beats >= 0
            self.times[beats[begun], 1 - rising[begun], places[begun]] = times[begun]

    def extend(self, beats: int) -> None:
        if beats > len(self.times):
            more = np.full((beats - len(self.times), *self.times.shape[1:]), np.nan)
            self.times = np.concatenate([self.times, more])
