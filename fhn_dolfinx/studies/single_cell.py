"""A case's kinetics in one cell, with its stimuli and sources but no place."""

from dataclasses import dataclass

from mpi4py import MPI

import numpy as np
import sympy

from ..case.equations import Equations
from ..case.manufactured import equations_of
from ..case.rest import rest_state
from ..case.rules import main_field
from ..case.schema import Case
from ..case.usage import check_cell_types
from ..data.sources import mesh_arrays, sources_of
from ..formulas.pulses import edges_of_pulses
from ..formulas.sharing import substituted
from ..formulas.symbolic import COORDINATES, T, evaluate
from ..geometry.building import build_domain
from ..kernels.compiler import Compiler
from ..planning.box_survey import SurveyedBox
from ..planning.cell import LATENCY, Cell, Course, Stretch, Values
from ..planning.pacing import paced_cell, required
from ..planning.survey import survey_of
from ..process.clock import Clock
from ..space.tissue import Tissue
from ..stepping.grids import segments

_TOLERANCE = 1e-8
# Our own pulse lasts 2 ms, or at most this share of the time that there is. As a margin, it brings
# the charge of this many kicks that fire the cell.
_DURATION, _MOST_SHARE, _STRENGTH = 2.0, 0.1, 2.5


@dataclass(frozen=True)
class Trace:
    course: Course
    own_pulse: tuple[float, float] | None  # amplitude and duration, if the case has no stimulus


def trace_of(case: Case) -> Trace:
    """Formulas in space are taken at the origin, outside all regions, and data at their medians."""
    equations, names = equations_of(case), list(case.fields)
    compiler = Compiler(MPI.COMM_SELF, Clock())
    cell = Cell(case, equations, compiler)
    values = dict.fromkeys(COORDINATES, 0.0) | _medians_of_data(case, equations)
    for symbol, formula in equations.parameters.items():
        values[symbol] = float(formula.values(values))
    check_cell_types(case.kinetics, values)
    state = _first_state(case, equations, compiler, values)
    stretches = []
    known = {symbol: sympy.Float(value, 17) for symbol, value in values.items()}
    formulas = *equations.reaction.values(), *equations.source.values(), *equations.amplitudes
    edges = edges_of_pulses([substituted(x.expression, known) for x in formulas], case.time.end)
    for segment in segments(case.stimulus, case.time.end, edges):
        drive = {
            names.index(name): formula.expression for name, formula in equations.source.items()
        }
        for stimulus, formula, is_on in zip(
            case.stimulus, equations.amplitudes, segment.active, strict=True
        ):
            row = names.index(str(stimulus.field))
            drive |= {row: drive.get(row, sympy.S.Zero) + formula.expression} if is_on else {}
        stretches.append(Stretch(segment.start, segment.end, drive))
    pulse = None
    is_stimulated = any(stimulus.field == main_field(case) for stimulus in case.stimulus)
    is_stimulated |= case.kinetics.is_clamped
    is_left_alone = not (is_stimulated or equations.source or equations.initial)
    if equations.is_cell_model and is_left_alone and len(stretches) == 1:
        pulse = amplitude, duration = _own_pulse(cell, values, state, case.time.end)
        stretches = [Stretch(0, duration, {cell.row: sympy.Float(amplitude)})]
        stretches.append(Stretch(duration, case.time.end))
    return Trace(cell.course(values, state, stretches, _TOLERANCE), pulse)


def _own_pulse(cell: Cell, values: Values, state: np.ndarray, room: float) -> tuple[float, float]:
    fired, duration = (
        cell.kicked(values, state, min(room, LATENCY)),
        min(_DURATION, _MOST_SHARE * room),
    )
    return _STRENGTH * required(fired[0] if fired else 0) / duration, duration


def _medians_of_data(case: Case, equations: Equations) -> dict[sympy.Symbol, float]:
    if not equations.data:
        return {}
    sources = sources_of(case, MPI.COMM_SELF)
    if case.mesh.box:
        survey = SurveyedBox(case, equations, sources).survey
    else:
        domain = build_domain(
            case.mesh,
            MPI.COMM_SELF,
            needs_fibres=equations.needs_mesh_fibres,
            data=mesh_arrays(case),
        )
        survey = survey_of(Tissue(case, equations, domain, sources))
    return {symbol: float(np.median(survey.values[symbol])) for symbol in equations.data}


def _first_state(
    case: Case, equations: Equations, compiler: Compiler, values: Values
) -> np.ndarray:
    given = equations.exact | equations.initial
    state = np.zeros(len(case.fields))
    if case.model.prepace:
        state = paced_cell(case, equations, compiler, values)
    elif len(given) < len(state):
        state = rest_state(equations, values)
    for row, name in enumerate(case.fields):
        if name in given:
            state[row] = evaluate(given[name].expression, {**values, T: 0.0})
    return state
