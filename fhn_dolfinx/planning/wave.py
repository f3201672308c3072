"""Finding the wave that a medium carries, on a cable.

Nothing is assumed of the kinetics. Single cells are kicked by all sizes, to learn whether and how
fast they fire. A cable of that scale is then lit at one end, and resized until it suits the front.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..errors import BlowUpError
from ..process.cache import remembered
from .cable import Cable, Grid
from .resolution import PEAK_SLOPE

# The ranges and thresholds here are margins, and the counts cap the cost. None is derived.
_KICKS = 2 ** np.arange(-14, 14.1, 0.5)  # These multiply a size that the case gives the field.
_GAIN = 1.3  # A cell has fired if it goes this many times further than it was kicked.
_FULL = 0.9  # A cell has fired in full once it has this share of its rise.
_CHUNK = 32  # The length of the steps is judged anew after this many.
# Single cells run for this many chunks, which grow from this share of the fastest time scale.
_CELL_CHUNKS, _FIRST_CHUNK, _GROWTH = 36, 1e-3, 1.5
_CHANGE = 0.04  # One step changes the field by about this share of the wave's height.
REFERENCE_DEGREE, _CELL = 6, 2.0  # Nodes lie a third of a width apart, for an error near 1e-6.
_LIT, TRAVEL, BUFFER = 16, 44, 24  # In widths, the cable is lit, travelled and left spare.
# A front is lost if it falls below the first share of its height, or the far end passes the second.
_DEAD, _FAR_END = 0.03, 0.3
# A cable suits a front whose width, over the assumed one, lies in the first range. Outside the
# second, the run stops early. The front's slope is sought out to the upper end of that range.
_SUITED, _MEASURABLE = (0.6, 2), (0.3, 4)
_MOST_CHUNKS, _SETTLED = 150, 20  # A front stands if it keeps its place for `_SETTLED` chunks.
# A cable has blown up once its step is cut by `_MOST_CUT`. The next has cells of half the size.
_MOST_CABLES, _MOST_CUT, _MOST_REFINEMENT = 7, 256, 8


@dataclass(frozen=True)
class Firing:
    """A change of state that sustains itself."""

    row: int
    background: np.ndarray
    excited: np.ndarray
    rate: float  # k, if it had the course 1/(1 + exp(−kt))
    duration: float


@dataclass(frozen=True)
class Wave:
    """A front that runs to the right, or stands if its speed is 0."""

    cable: Cable
    row: int
    grid: Grid
    state: np.ndarray
    level: float  # half way up
    position: float
    width: float  # w, if it had the shape 1/(1 + exp(x/w))
    speed: float
    step: float

    @property
    def identity(self) -> tuple[object, ...]:
        """For the cache."""
        numbers = self.row, self.level, self.position, self.width, self.speed, self.step
        return self.cable.identity, numbers, self.grid.nodes.tobytes(), self.state.tobytes()

    @property
    def rate(self) -> float:
        """The diffusion over the square of the width."""
        return float(self.cable.diffusion[self.row]) / self.width**2


def measured(
    states: np.ndarray, rise: np.ndarray, steps: np.ndarray, height: float, slope: float
) -> tuple[np.ndarray, float, float]:
    """The excited state, the rate and the duration of a cell's firing."""
    excited = states[np.argmax(rise >= _FULL * height)]
    return excited, slope / (PEAK_SLOPE * height), float(steps @ (rise[1:] > height / 2))


def firings(
    cable: Cable, background: np.ndarray, row: int, size: float, fastest: float
) -> Iterator[Firing]:
    """`size` is any that suits the field, and `fastest` the largest rate at the background."""
    kicks = np.concatenate([[0], size * _KICKS, -size * _KICKS])
    # Steps grow with the time, so that one run covers every scale.
    sizes = _FIRST_CHUNK / fastest / _CHUNK * _GROWTH ** np.arange(_CELL_CHUNKS)

    def levels(kicks: np.ndarray, rows: int | slice) -> np.ndarray:
        states = np.repeat(background[:, None], len(kicks), axis=1)
        states[row] += kicks
        chunks = [states[None, rows]]
        for size in sizes:
            chunks.append((chunk := cable.run_cells(states, size, _CHUNK))[1:, rows].copy())
            states = chunk[-1]
        return np.concatenate(chunks)

    steps = sizes.repeat(_CHUNK)
    with np.errstate(all="ignore"):
        rises = (levels(kicks, row) - background[row]) * np.sign(kicks)
        # A course counts until its first maximum, and only while the steps resolve it.
        changes = np.diff(rises, axis=0)
        climbed = np.maximum.accumulate(rises[1:] > _GAIN * np.abs(kicks))
        tops = (climbed & ~(changes > 0)).argmax(axis=0)
        tops[tops == 0] = len(changes)
    for side in (kicks > 0, kicks < 0):
        found = []
        for cell in np.flatnonzero(side & climbed[-1]):
            course, height = changes[: tops[cell], cell], rises[tops[cell], cell]
            speeds = course / steps[: len(course)]
            levels_off = speeds[-1] < speeds.max() / 2
            if np.isfinite(height) and np.abs(course).max() < height / 3 and levels_off:
                found.append((height - abs(kicks[cell]), cell, height, speeds.max()))
        if found:  # The least kick that fires the cell in full counts.
            most = max(gain for gain, *_ in found)
            _, cell, height, slope = next(entry for entry in found if entry[0] > _FULL * most)
            states = levels(kicks[[cell]], slice(None))[..., 0]
            yield Firing(row, background, *measured(states, rises[:, cell], steps, height, slope))


def find_wave(cable: Cable, firing: Firing) -> Wave | None:
    """None if no front lasts: it dies, or the whole cable fires at once."""

    def without_cable() -> dict[str, Any] | None:
        wave = _search(cable, firing)
        return {key: x for key, x in vars(wave).items() if key != "cable"} if wave else None

    given = [np.asarray(part).tolist() for part in vars(firing).values()]
    found = remembered(without_cable, "wave", cable.identity, given)
    return Wave(cable, **found) if found else None


def _search(cable: Cable, firing: Firing) -> Wave | None:
    if not cable.diffusion[firing.row] > 0:
        return None
    width, refinement = math.sqrt(cable.diffusion[firing.row] / firing.rate), 1
    for _ in range(_MOST_CABLES):
        try:
            wave = _ignite(cable, firing, width, refinement)
        except BlowUpError:  # An undershoot may have crossed a pole of the kinetics.
            if (refinement := 2 * refinement) > _MOST_REFINEMENT:
                break
            continue
        if wave is None or _SUITED[0] < wave.width / width < _SUITED[1]:
            return wave
        width = wave.width
    return None


def _ignite(cable: Cable, firing: Firing, width: float, refinement: int) -> Wave | None:
    row, goal = firing.row, (_LIT + TRAVEL) * width
    cell, most = _CELL / refinement, _CHANGE / refinement
    grid = Grid(math.ceil((_LIT + TRAVEL + BUFFER) / cell), cell * width, REFERENCE_DEGREE)
    share = 1 / (1 + np.exp(2 * (grid.nodes / width - _LIT)))
    state = firing.background[:, None] + np.outer(firing.excited - firing.background, share)
    height = firing.excited[row] - firing.background[row]
    step = first_step = most / (PEAK_SLOPE * firing.rate)
    t, track, wave = 0.0, [], None
    for _ in range(_MOST_CHUNKS):
        levels = cable.run(grid, state, step, _CHUNK)
        with np.errstate(all="ignore"):
            change = np.abs(np.diff(levels[:, row], axis=0)).max() / np.ptp(state[row])
        if step < first_step / _MOST_CUT:
            raise BlowUpError
        if not change < 2 * most:
            step /= 2
            continue
        state, t = levels[-1], t + _CHUNK * step
        rise = (state[row] - state[row, -1]) / height
        if rise.max() < _DEAD or abs((state[row, -1] - firing.background[row]) / height) > _FAR_END:
            return None
        front = np.flatnonzero(rise > rise.max() / 2)[-1]
        near = np.abs(grid.nodes - grid.nodes[front]) < _MEASURABLE[1] * width
        slope = np.abs(np.diff(rise[near]) / np.diff(grid.nodes[near])).max()
        position, found = grid.nodes[front], PEAK_SLOPE * rise.max() / slope
        track.append((t, position))
        level, step = state[row, -1] + height * rise.max() / 2, step * most / max(change, most / 2)
        wave = Wave(cable, row, grid, state, level, position, found, 0.0, step)
        if not _MEASURABLE[0] < found / width < _MEASURABLE[1]:
            break
        if position > goal and len(track) > 1:
            then, there = track[len(track) // 2 - 1]
            return replace(wave, speed=(position - there) / (t - then))
        if len(track) > _SETTLED and abs(position - track[-_SETTLED][1]) < width:
            break
    return wave
