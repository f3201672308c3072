"""Finding the wave that a medium carries, on a cable.

Nothing is assumed of the kinetics. Single cells are kicked by all sizes, to learn whether and how
fast they fire. A cable of that scale is then lit at one end, and resized until it suits the front.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ..errors import BlowUpError
from .cable import Cable, Grid

_KICKS = 2 ** np.arange(-14, 14.1, 0.5)  # times a size that the case gives the field
_GAIN = 1.3  # a cell has fired if it goes this much further than it was kicked
_SPANS = 36  # of single cells' runs, each 1.5 times as long as the last
_CHUNK = 32  # steps, after which their length is judged anew
_CHANGE = 0.04  # of the wave's height, in one step at most: as accurate as a comparison needs
_DEGREE, _CELL = 6, 2.0  # of the trusted cable; the cell is in widths of the front
_LIT, _TRAVEL, _AHEAD = 16, 44, 24  # parts of that cable, in the same unit
_DEAD = 0.03  # of the height with which a front was lit
_MOST_CHUNKS, _SETTLED = 150, 20  # a front that keeps its place for the latter stands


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
    def rate(self) -> float:
        """The diffusion over the square of the width."""
        return float(self.cable.diffusion[self.row]) / self.width**2


def firings(
    cable: Cable, background: np.ndarray, row: int, size: float, fastest: float
) -> Iterator[Firing]:
    """`size` is any that suits the field, and `fastest` the largest rate at the background."""
    kicks = np.concatenate([[0], size * _KICKS, -size * _KICKS])
    states = np.repeat(background[:, None], len(kicks), axis=1)
    states[row] += kicks
    # Steps grow with the time, so that one run covers every scale.
    chunks, times, step = [states[None]], [np.zeros(1)], 1e-3 / fastest / _CHUNK
    for _ in range(_SPANS):
        chunks.append(cable.run_cells(chunks[-1][-1], step, _CHUNK)[1:])
        times.append(times[-1][-1] + step * np.arange(1, _CHUNK + 1))
        step *= 1.5
    levels, clock = np.concatenate(chunks), np.concatenate(times)
    steps = np.diff(clock)
    with np.errstate(all="ignore"):
        rises = (levels[:, row] - background[row]) * np.sign(kicks)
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
                excited = levels[np.argmax(rises[:, cell] >= 0.9 * height), :, cell]
                duration = float(steps @ (rises[1:, cell] > height / 2))
                rate = 4 * speeds.max() / height
                gain = height - abs(kicks[cell])
                found.append((gain, Firing(row, background, excited, rate, duration)))
        if found:  # the least kick that fires in full
            most = max(gain for gain, _ in found)
            yield next(firing for gain, firing in found if gain > 0.9 * most)


def find_wave(cable: Cable, firing: Firing) -> Wave | None:
    """None if no front lasts: it dies, or the whole cable fires at once."""
    if not cable.diffusion[firing.row] > 0:
        return None
    width, fineness = math.sqrt(cable.diffusion[firing.row] / firing.rate), 1
    for _ in range(7):
        try:
            wave = _ignite(cable, firing, width, fineness)
        except BlowUpError:  # as where an undershoot crosses a pole of the kinetics
            if (fineness := 2 * fineness) > 8:
                break
            continue
        if wave is None or 0.6 < wave.width / width < 2:
            return wave
        width = wave.width
    return None


def _ignite(cable: Cable, firing: Firing, width: float, fineness: int) -> Wave | None:
    row, goal = firing.row, (_LIT + _TRAVEL) * width
    cell, most = _CELL / fineness, _CHANGE / fineness
    grid = Grid(math.ceil((_LIT + _TRAVEL + _AHEAD) / cell), cell * width, _DEGREE)
    share = 1 / (1 + np.exp(np.minimum(2 * (grid.nodes / width - _LIT), 700)))
    state = firing.background[:, None] + np.outer(firing.excited - firing.background, share)
    height = firing.excited[row] - firing.background[row]
    step, t, track = 4 * most / firing.rate, 0.0, []
    wave = None
    for _ in range(_MOST_CHUNKS):
        levels = cable.run(grid, state, step, _CHUNK)
        with np.errstate(all="ignore"):
            change = np.abs(np.diff(levels[:, row], axis=0)).max() / np.ptp(state[row])
        if step * firing.rate < most / 64:
            raise BlowUpError
        if not change < 2 * most:
            step /= 2
            continue
        state, t = levels[-1], t + _CHUNK * step
        rise = (state[row] - state[row, -1]) / height
        if rise.max() < _DEAD or abs(state[row, -1] - firing.background[row]) > 0.3 * abs(height):
            return None
        front = np.flatnonzero(rise > rise.max() / 2)[-1]
        near = np.abs(grid.nodes - grid.nodes[front]) < 4 * width
        slope = np.abs(np.diff(rise[near]) / np.diff(grid.nodes[near])).max()
        position, found = grid.nodes[front], rise.max() / (4 * slope)
        track.append((t, position))
        level, step = state[row, -1] + height * rise.max() / 2, step * most / max(change, most / 2)
        wave = Wave(cable, row, grid, state, level, position, found, 0.0, step)
        if not 0.3 < found / width < 4:
            break
        if position > goal and len(track) > 1:
            then, there = track[len(track) // 2 - 1]
            return replace(wave, speed=(position - there) / (t - then))
        if len(track) > _SETTLED and abs(position - track[-_SETTLED][1]) < width:
            break
    return wave
