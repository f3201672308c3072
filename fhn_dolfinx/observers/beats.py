"""When values cross a threshold, from the scheme's own polynomial."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..model.kinetics import HIGHEST_ORDER
from ..stepping.step import ALL, Nodes, Step
from .diastole import Diastole

_SAMPLES = np.linspace(-1, 0, 17)  # of a step, back from its end
_POWERS = np.arange(HIGHEST_ORDER, -1, -1)
# Crossings are timed so many at once, since the few of one step would pay mostly for NumPy's calls.
_AT_ONCE = 5000

type Levels = Callable[
    [np.ndarray], np.ndarray
]  # from places, to their values at the step's levels


def _zeros(coefficients: np.ndarray, rising: np.ndarray) -> np.ndarray:
    """The root in [−1, 0] of each column's polynomial: bracketed, then by Newton's method."""
    crossed = (_SAMPLES[1:, None] ** _POWERS @ coefficients >= 0) == rising
    crossed[-1] = True
    low = _SAMPLES[crossed.argmax(axis=0)]
    high = low + _SAMPLES[1] - _SAMPLES[0]
    s = (low + high) / 2
    for _ in range(3):
        value, slope = coefficients[0], np.zeros_like(s)
        for coefficient in coefficients[1:]:
            value, slope = value * s + coefficient, slope * s + value
        s = np.minimum(np.maximum(s - value / np.where(slope == 0, np.inf, slope), low), high)
    return s


def _places(among: Nodes, chosen: np.ndarray) -> np.ndarray:
    return chosen if isinstance(among, slice) else among[chosen]


class Beats:
    """`times[beat, 0]` are activations and `times[beat, 1]` recoveries; NaN until they happen.

    A beat begins with a crossing, so a place that starts above the threshold has none yet.
    """

    def __init__(
        self, threshold: float, values: np.ndarray, times: np.ndarray | None = None
    ) -> None:
        self._threshold = threshold
        self._above = values >= threshold
        self._times = np.empty((0, 2, len(values))) if times is None else times
        self._counts = np.isfinite(self._times[:, 0]).sum(axis=0)
        self._untimed: list[tuple[np.ndarray, ...]] = []
        self._waiting = 0  # crossings in that list
        #: Further rows over the places, which a restart needs.
        self.memory = np.empty((0, len(values)))

    def update(self, step: Step, values: np.ndarray, levels: Levels, among: Nodes = ALL) -> None:
        """`values` and `levels` are those of the places `among` all."""
        above = values >= self._threshold
        crossed = np.flatnonzero(above != self._above[among])
        if len(crossed):
            places, rising = _places(among, crossed), above[crossed]
            self._above[places] = rising
            self._note(step, places, rising, levels(crossed) - self._threshold)

    def _note(
        self, step: Step, places: np.ndarray, rising: np.ndarray, levels: np.ndarray | None
    ) -> None:
        """These `levels` cross 0 within the step. Without them, the time is forgotten."""
        self._counts[places] += rising
        rows = np.zeros((2 + len(_POWERS), len(places)))
        rows[0], rows[1] = np.nan if levels is None else step.t, step.size
        if levels is not None:
            powers = (np.array(step.offsets)[:, None] / step.size) ** _POWERS[-len(levels) :]
            rows[-len(levels) :] = np.linalg.inv(powers) @ levels
        self._untimed.append((places, rising, self._counts[places] - 1, rows))
        self._waiting += len(places)
        if self._waiting > _AT_ONCE:
            self._time_crossings()

    def _time_crossings(self) -> None:
        parts, self._untimed, self._waiting = zip(*self._untimed, strict=True), [], 0
        places, rising, beats, rows = (np.concatenate(part, axis=-1) for part in parts)
        times, begun = rows[0] + rows[1] * _zeros(rows[2:], rising), beats >= 0
        self.extend(beats.max() + 1)
        # Of several times for one entry, NumPy keeps the last.
        self._times[beats[begun], 1 - rising[begun], places[begun]] = times[begun]

    @property
    def times(self) -> np.ndarray:
        if self._untimed:
            self._time_crossings()
        return self._times

    def extend(self, beats: int) -> None:
        if beats > len(self._times):
            more = np.full((beats - len(self._times), *self._times.shape[1:]), np.nan)
            self._times = np.concatenate([self._times, more])


class Repolarising(Beats):
    """Recovery lies a share of the way back from each beat's peak to where that beat started.

    `Diastole` says where that is. Another beat can begin once u is half way down from the threshold
    to there, so that a notch is no new beat.
    """

    def __init__(
        self,
        threshold: "Threshold",
        values: np.ndarray,
        times: np.ndarray | None,
        memory: np.ndarray | None,
    ) -> None:
        super().__init__(threshold.level, values, times)
        self._share = (threshold.repolarisation or 0) / 100
        self._starts_at_rest = threshold.starts_at_rest
        self._upstroke_rate, zeros = threshold.upstroke_rate, np.zeros_like(values)
        memory = np.array([values, *[zeros] * 5]) if memory is None else memory
        # Earlier releases stored only the first two rows of the diastole, before those of the beat.
        rows = [*memory[:6], *Diastole.first_rows(memory[0], memory[1])[2:]]
        self.memory = memory if len(memory) == len(rows) else np.array(rows)

    def update(self, step: Step, values: np.ndarray, levels: Levels, among: Nodes = ALL) -> None:
        memory = self.memory if isinstance(among, slice) else self.memory.take(among, axis=1)
        start, peak, is_excited, is_pending = memory[2:6]
        threshold, above = self._threshold, values >= self._threshold
        diastole = Diastole([*memory[:2], *memory[6:]], threshold, self._upstroke_rate)
        diastole.follow(is_excited == 0, step.t, values, self._counts[among])
        ending = np.flatnonzero((is_excited > 0) & (values < (threshold + start) / 2))
        diastole.begin(ending, step.t, values)
        is_excited[ending] = 0

        def note(chosen: np.ndarray, level: np.ndarray | float | None, *, rising: bool) -> None:
            own = None if level is None else levels(chosen) - level
            self._note(step, _places(among, chosen), np.full(len(chosen), rising), own)

        if len(begun := np.flatnonzero(above & ~self._above[among] & (is_excited == 0))):
            note(begun, threshold, rising=True)
            knows_rest = self._starts_at_rest | (self._counts[_places(among, begun)] > 1)
            start[begun] = diastole.starts(begun, knows_rest)
            peak[begun], is_excited[begun] = -np.inf, 1
        self._above[among] = above
        if len(higher := np.flatnonzero((is_excited > 0) & (values > peak))):
            peak[higher], is_pending[higher] = values[higher], 1
            note(higher, None, rising=False)
        level = peak - self._share * (peak - start)
        if len(ended := np.flatnonzero((is_pending > 0) & (values < level))):
            note(ended, level[ended], rising=False)
            is_pending[ended] = 0
        if memory is not self.memory:
            self.memory[:, among] = memory


class Threshold(NamedTuple):
    level: float
    repolarisation: float | None  # in per cent
    upstroke_rate: float
    starts_at_rest: bool = True

    def beats(
        self, values: np.ndarray, times: np.ndarray | None, memory: np.ndarray | None
    ) -> Beats:
        if self.repolarisation is None:
            return Beats(self.level, values, times)
        return Repolarising(self, values, times, memory)
