"""What one beat of a single cell says of a cell model: its scales, and its fast exchanges."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..system.nodal import Blocks
from .cell import Cell, Course, Stretch, Values, jacobian
from .wave import Firing

_BEAT = 500.0  # ms
_LOOKS = 40  # at F′, in a beat
_LONGEST = 2.0  # ms: the c that the blocks should allow
# Extrapolation of order 3 multiplies a sawtooth by 7, so a loop of two with a gain over 1/49 can
# grow.
_GAIN = 0.01
_GAIN_OF_GATES = 0.1  # with the voltage, whose row is the costliest to differentiate


@dataclass(frozen=True)
class Beat:
    firing: Firing | None
    scales: np.ndarray  # each state's peak; of the voltage, its range
    exchanges: np.ndarray  # a mask over pairs of states


def beat_of(cell: Cell, values: Values, state: np.ndarray, step: float | None) -> Beat:
    """`step` is the longest that the case allows, if any."""
    fired, row = cell.kicked(values, state, _BEAT), cell.row
    course = fired[1] if fired else cell.course(values, state, [Stretch(0, _BEAT)], 1e-4)
    scales = np.maximum(np.abs(course.states).max(axis=0), np.abs(state))
    scales[row] = np.ptp([state[row], *course.states[:, row]])
    exchanges = _exchanges(
        cell, values, course, np.where(scales > 0, scales, 1), min(step or _LONGEST, _LONGEST)
    )
    return Beat(_firing(course, row, state) if fired else None, scales, exchanges)


def _firing(course: Course, row: int, background: np.ndarray) -> Firing:
    rise, steps = course.states[:, row] - background[row], np.diff(course.times)
    height = rise.max()
    excited = course.states[np.argmax(rise >= 0.9 * height)]
    rate = 4 * (np.diff(rise) / steps).max() / height
    return Firing(row, background, excited, rate, float(steps @ (rise[1:] > height / 2)))


def _exchanges(
    cell: Cell, values: Values, course: Course, sizes: np.ndarray, longest: float
) -> np.ndarray:
    """The pairs whose loops matter at the longest step; with the voltage, at LSODA's own."""
    rates, steps = cell.rates(values), np.diff(course.times)
    found = np.zeros((len(sizes), len(sizes)), bool)
    for index in np.linspace(0, len(steps) - 1, _LOOKS).astype(int):
        slopes = jacobian(rates, course.times[index], course.states[index], sizes)
        fast = _loop_gains(slopes, longest) > _GAIN
        own = min(steps[index : index + 5].max(), longest)
        fast[cell.row] = _loop_gains(slopes, own)[cell.row] > _GAIN_OF_GATES
        found |= fast
    return found


def _loop_gains(slopes: np.ndarray, c: float) -> np.ndarray:
    passed_on = c * slopes / (1 + c * np.maximum(-slopes.diagonal(), 0))[:, None]
    return np.abs(passed_on * passed_on.T)


def blocks_of(beats: Sequence[Beat], is_nodal: Sequence[bool], voltage: int) -> Blocks:
    """The states at the nodes that exchanges join; and the voltage with its fast gates."""
    exchanges = np.logical_or.reduce([beat.exchanges for beat in beats])
    joined = (exchanges & np.outer(is_nodal, is_nodal)) | np.eye(len(exchanges), dtype=bool)
    for _ in range(len(joined).bit_length()):
        joined = joined @ joined
    groups = sorted({tuple(np.flatnonzero(row).tolist()) for row in joined if row.sum() > 1})
    gates = np.flatnonzero(exchanges[voltage] & is_nodal).tolist()
    return (*groups, *([(voltage, *gates)] if gates and not is_nodal[voltage] else ()))
