"""`model.prepace`: the state of a single cell after many beats, for each kind of tissue."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import sympy

from ..case.equations import Equations
from ..case.rest import rest_state
from ..case.rules import main_field
from ..case.schema import Case
from ..errors import InputError, warn
from ..formulas.symbolic import T, evaluate
from ..system.initial import Start
from .cell import LATENCY, Cell, Stretch, Values
from .media import kinds_of
from .survey import Survey

_MOST_KINDS, _GAP = 16, 0.05  # Each kind costs a paced cell, so these cap their number.
# Our own pulse lasts 2 ms, or at most this share of the time that there is. As a margin, it brings
# the charge of this many kicks that fire the cell.
_DURATION, _MOST_SHARE, _STRENGTH = 2.0, 0.1, 2.5
_TOLERANCE = 1e-6  # The run starts from the paced state, so this is a margin below any accuracy.
_PASSIVE_RISE = 1.05  # A passive membrane rises by the pulse's charge at most. 5 % is a margin.


def paced_starts(case: Case, equations: Equations, survey: Survey, cell: Cell) -> list[Start]:
    kinds = kinds_of(equations, survey, _MOST_KINDS, _GAP)
    return [Start(x.values, paced(case, equations, cell, x.values, survey.values)) for x in kinds]


def paced(
    case: Case, equations: Equations, cell: Cell, values: Values, places: Mapping[sympy.Symbol, Any]
) -> np.ndarray:
    """One period after the last pulse began. `places` are values at which a stimulus may act."""
    assert case.model.prepace is not None
    period, state = case.model.prepace.period, rest_state(equations, values)
    pulse = pulse_of(case, equations, places)
    amplitude, duration = pulse or own_pulse(cell, values, state, period)
    if duration >= period:
        raise InputError(f"model.prepace.period: it must be longer than a pulse, {duration:g}.")
    beat = [Stretch(0, duration, {cell.row: sympy.Float(amplitude)}), Stretch(duration, period)]
    for _ in range(case.model.prepace.count):
        course = cell.course(values, state, beat, _TOLERANCE)
        state, voltages = course.states[-1], course.states[:, cell.row]
    # A passive membrane falls back at once.
    raised = np.diff(course.times) @ (voltages[1:] - voltages[0] > np.ptp(voltages) / 2)
    if np.ptp(voltages) < _PASSIVE_RISE * abs(amplitude) * duration and raised < 3 * duration:
        warn("model.prepace: the last pulse fired no beat. Strengthen the first stimulus.")
    return state


def pulse_of(
    case: Case, equations: Equations, places: Mapping[sympy.Symbol, Any]
) -> tuple[float, float] | None:
    """The amplitude and the duration of the case's first stimulus, where it is strongest."""
    for stimulus, formula in zip(case.stimulus, equations.amplitudes, strict=True):
        if stimulus.field == main_field(case):
            middle = stimulus.start + stimulus.duration / 2
            amplitudes = np.nan_to_num(evaluate(formula.expression, {**places, T: middle})).ravel()
            return float(amplitudes[np.abs(amplitudes).argmax()]), stimulus.duration
    return None


def own_pulse(cell: Cell, values: Values, state: np.ndarray, room: float) -> tuple[float, float]:
    if (fired := cell.kicked(values, state, min(room, LATENCY))) is None:
        raise InputError("no pulse that was tried fires this cell. Give the case a [[stimulus]].")
    duration = min(_DURATION, _MOST_SHARE * room)
    return _STRENGTH * fired[0] / duration, duration
