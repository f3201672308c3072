"""What a mesh does to a wave's speed and duration, by trying it on a cable."""

import math
from typing import NamedTuple

import numpy as np

from ..process.cache import remembered
from .cable import Grid
from .modes import SPACINGS, share_on_line, steepness
from .resolution import error_at
from .wave import BUFFER, REFERENCE_DEGREE, TRAVEL, Wave

# In widths, a front settles before the first probe and runs on past the last. Both are margins.
# Without the second, test_cells_follow_the_accuracy_and_the_fibres fails.
_SETTLING, _OVERRUN = 10, 4
_BASELINES = 14, 42  # We take a user to read a speed over at least and at most this many widths.
FINEST_SPACING = 0.2  # With less, a front passes a node in about one step, and a trial is no use.
# The reference has the first spacing, for an error below 1e-6. No degree is of use across a jump in
# the field's own rate, so it then has the second, as a margin, and degree 2.
_REFERENCE_SPACING, _SPACING_AT_JUMP = 0.25, 0.05
_MOST_STEPS, _PROBES, _STRIDE = 1500, 97, 8  # These cap the cost. Modes are read at strided steps.
_PERCENTILE = 75  # A user reads a duration at one place, so we take a poor one and not the worst.


class Outcome(NamedTuple):
    error: float  # in the speed, with its wobble, or in the duration. 1 if the wave is blocked
    apparent: float  # what the wave's steepness alone would make of it


class Trial:
    """The same stretch of a wave's way, on any mesh."""

    def __init__(self, wave: Wave, baseline: float) -> None:
        self._wave = wave
        self._baseline = wave.width * float(np.clip(baseline / wave.width, *_BASELINES))
        self._length = (TRAVEL + 2 * BUFFER) * wave.width
        self._steps = math.ceil((TRAVEL + _OVERRUN) * wave.width / (wave.speed * wave.step))
        self._probes = wave.width * (BUFFER + np.linspace(_SETTLING, TRAVEL, _PROBES))
        self.has_jump = wave.cable.jumps[wave.row]
        degree = 2 if self.has_jump else REFERENCE_DEGREE
        spacing = _SPACING_AT_JUMP if self.has_jump else _REFERENCE_SPACING
        size = spacing * degree * wave.width
        self._arrivals, self._ends = remembered(
            lambda: self._run(size, degree, True)[0], "passage", wave.identity
        )

    @classmethod
    def of(cls, wave: Wave, baseline: float) -> "Trial | None":
        """None if the wave is too slow for it, or does not last."""
        if wave.speed * wave.step * _MOST_STEPS < TRAVEL * wave.width:
            return None
        trial = cls(wave, baseline)
        return trial if (np.diff(trial._arrivals) > 0).all() else None

    def error(self, spacing: float, degree: int, collocated: bool) -> Outcome:
        """The mean spacing of the nodes is in widths of the front."""
        size = spacing * degree * self._wave.width
        (arrivals, ends), share = self._run(size, degree, collocated)
        lags = arrivals - self._arrivals
        if not np.isfinite(lags).all():
            return Outcome(1.0, 1.0)
        # The lag is a steady drift plus a wobble within each cell, which cancels over whole cells.
        span = self._probes[-1] - self._probes[0]
        shift = size * max(span / 2 // size, 1)
        starts = self._probes[self._probes + shift <= self._probes[-1]]
        drift = (np.interp(starts + shift, self._probes, lags) - lags[: len(starts)]).mean() / shift
        wobble = np.ptp(lags - drift * self._probes) / 2
        of_speed = self._wave.speed * (abs(drift) + wobble / self._baseline)
        of_duration = np.abs((ends - arrivals) / (self._ends - self._arrivals) - 1)
        of_duration = of_duration[np.isfinite(of_duration)]
        error = max(of_speed, np.percentile(of_duration, _PERCENTILE) if len(of_duration) else 0)
        return Outcome(float(error), float(error_at(SPACINGS[steepness(share, degree)], degree)))

    def _run(self, size: float, degree: int, collocated: bool) -> tuple[np.ndarray, float]:
        """When the wave reaches and leaves each probe; and the share of its highest modes."""
        wave = self._wave
        grid = Grid(math.ceil(self._length / size), size, degree, collocated)
        state = wave.grid.sample(wave.state, grid.nodes + wave.position - BUFFER * wave.width)
        levels = wave.cable.run(grid, state, wave.step, self._steps)[:, wave.row]
        late = levels[self._steps // 2 :: _STRIDE]
        cells = degree * np.arange(grid.cells)[:, None] + np.arange(degree + 1)
        with np.errstate(all="ignore"):
            share = float(share_on_line(late[:, cells]).mean() / np.ptp(late))
            traces = grid.sample(levels, self._probes) - wave.level
            crossed = traces * traces[0] <= 0
            back = np.maximum.accumulate(crossed) & ~crossed
            return wave.step * np.array([zeros(traces, past) for past in (crossed, back)]), share


def zeros(traces: np.ndarray, past: np.ndarray) -> np.ndarray:
    """The fractional row where each column first gets `past` 0, or NaN, by Newton on a cubic."""
    rows = past.argmax(axis=0).clip(2, len(traces) - 2)
    offsets = np.arange(-2, 2)
    near = np.take_along_axis(traces, rows + offsets[:, None], axis=0)
    a, b, c, d = np.linalg.solve(np.vander(offsets), near)
    s = d / (near[1] - d)
    for _ in range(3):
        s -= (((a * s + b) * s + c) * s + d) / ((3 * a * s + 2 * b) * s + c)
    return np.where(past[:-1].any(axis=0), rows + s, np.nan)
