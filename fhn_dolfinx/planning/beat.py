"""What one beat of a single cell says of a cell model: its scales, and its fast exchanges."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..model.node_equations import Groups
from ..process.cache import remembered
from .cell import KICK_RTOL, Cell, Course, Stretch, Values, jacobian
from .wave import Firing, measured

# Cell models are in ms. We choose to follow a beat for this long, and to plan for steps up to this.
_BEAT, _LONGEST_STEP = 500.0, 2.0
# To cap the cost, the Jacobian is sampled this often. LSODA's step there is the longest of a few.
_SAMPLES, _NEARBY_STEPS = 40, 5
# Extrapolation of order 3 multiplies a sawtooth by 7, so a loop of two states can grow if its gain
# is over 1/49. The limit is about half of that.
_GAIN = 0.01
_GAIN_OF_GATES = 0.1  # We allow more with the voltage, whose row is the costliest to differentiate.


@dataclass(frozen=True)
class Beat:
    firing: Firing | None
    scales: np.ndarray  # each state's peak; of the voltage, its range
    exchanges: np.ndarray  # a mask over pairs of states
    drift: float  # the voltage's rate before any kick


def beat_of(cell: Cell, values: Values, state: np.ndarray, step: float | None) -> Beat:
    """`step` is the longest that the case allows, if any."""
    longest = min(step or _LONGEST_STEP, _LONGEST_STEP)
    given = cell.identity(values), state.tolist(), longest
    return remembered(lambda: _beat(cell, values, state, longest), "beat", *given)


def _beat(cell: Cell, values: Values, state: np.ndarray, longest: float) -> Beat:
    fired, row = cell.kicked(values, state, _BEAT), cell.row
    course = fired[1] if fired else cell.course(values, state, [Stretch(0, _BEAT)], KICK_RTOL)
    scales = np.maximum(np.abs(course.states).max(axis=0), np.abs(state))
    scales[row] = np.ptp([state[row], *course.states[:, row]])
    exchanges = _exchanges(cell, values, course, np.where(scales > 0, scales, 1), longest)
    drift = float(cell.rates(values)(0, state[:, None])[row, 0])
    return Beat(_firing(course, row, state) if fired else None, scales, exchanges, drift)


def _firing(course: Course, row: int, background: np.ndarray) -> Firing:
    rise, steps = course.states[:, row] - background[row], np.diff(course.times)
    slope = (np.diff(rise) / steps).max()
    return Firing(row, background, *measured(course.states, rise, steps, rise.max(), slope))


def _exchanges(
    cell: Cell, values: Values, course: Course, sizes: np.ndarray, longest: float
) -> np.ndarray:
    """The pairs whose loops matter at the longest step, or for the voltage at LSODA's own step."""
    rates, steps = cell.rates(values), np.diff(course.times)
    found = np.zeros((len(sizes), len(sizes)), bool)
    for index in np.linspace(0, len(steps) - 1, _SAMPLES).astype(int):
        slopes = jacobian(rates, course.times[index], course.states[index], sizes)
        fast = _loop_gains(slopes, longest) > _GAIN
        own = min(steps[index : index + _NEARBY_STEPS].max(), longest)
        fast[cell.row] = _loop_gains(slopes, own)[cell.row] > _GAIN_OF_GATES
        found |= fast
    return found


def _loop_gains(slopes: np.ndarray, c: float) -> np.ndarray:
    passed_on = c * slopes / (1 + c * np.maximum(-slopes.diagonal(), 0))[:, None]
    return np.abs(passed_on * passed_on.T)


def groups_of(beats: Sequence[Beat], is_nodal: Sequence[bool], voltage: int) -> Groups:
    """The states at the nodes that exchanges join; and the voltage with its fast gates."""
    exchanges = np.logical_or.reduce([beat.exchanges for beat in beats])
    joined = (exchanges & np.outer(is_nodal, is_nodal)) | np.eye(len(exchanges), dtype=bool)
    for _ in range(len(joined).bit_length()):
        joined = joined @ joined
    groups = sorted({tuple(np.flatnonzero(row).tolist()) for row in joined if row.sum() > 1})
    gates = np.flatnonzero(exchanges[voltage] & is_nodal).tolist()
    return (*groups, *([(voltage, *gates)] if gates and not is_nodal[voltage] else ()))
