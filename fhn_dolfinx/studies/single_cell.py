"""A case's kinetics in one cell, with its stimuli and sources but no place."""

from dataclasses import dataclass

from mpi4py import MPI

import numpy as np
import sympy

from ..case.equations import Equations
from ..case.manufactured import equations_of
from ..case.rest import rest_state
from ..case.schema import Case
from ..case.usage import check_cell_types
from ..data.sources import mesh_arrays, sources_of
from ..formulas.symbolic import COORDINATES, T, evaluate
from ..geometry.building import build_domain
from ..kernels.compiler import Compiler
from ..planning.box import OpenBox
from ..planning.cell import Cell, Course, Stretch, Values
from ..planning.pacing import own_pulse, paced, pulse_of
from ..planning.survey import survey_of
from ..process.clock import Clock
from ..space.tissue import Tissue
from ..stepping.grids import segments

_TOLERANCE = 1e-8


@dataclass(frozen=True)
class Trace:
    course: Course
    own_pulse: tuple[float, float] | None  # amplitude and duration, if the case has no stimulus


def trace_of(case: Case) -> Trace:
    """Formulas in space are taken at the origin, outside all regions, and data at their medians."""
    equations, names = equations_of(case), list(case.fields)
    cell = Cell(case, equations, Compiler(MPI.COMM_SELF, Clock()))
    values = dict.fromkeys(COORDINATES, 0.0) | _medians_of_data(case, equations)
    for symbol, formula in equations.parameters.items():
        values[symbol] = float(formula.values(values))
    check_cell_types(case.kinetics, values)
    state = _first_state(case, equations, cell, values)
    stretches = []
    for segment in segments(case.stimulus, case.time.end):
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
    is_left_alone = not (pulse_of(case, equations, values) or equations.source or equations.initial)
    if equations.is_cell_model and is_left_alone and len(stretches) == 1:
        pulse = amplitude, duration = own_pulse(cell, values, state, case.time.end)
        stretches = [Stretch(0, duration, {cell.row: sympy.Float(amplitude)})]
        stretches.append(Stretch(duration, case.time.end))
    return Trace(cell.course(values, state, stretches, _TOLERANCE), pulse)


def _medians_of_data(case: Case, equations: Equations) -> dict[sympy.Symbol, float]:
    if not equations.data:
        return {}
    sources = sources_of(case, MPI.COMM_SELF)
    if case.mesh.box:
        survey = OpenBox(case, equations, sources).survey
    else:
        domain = build_domain(
            case.mesh,
            MPI.COMM_SELF,
            needs_fibres=equations.needs_mesh_fibres,
            data=mesh_arrays(case),
        )
        survey = survey_of(Tissue(case, equations, domain, sources))
    return {symbol: float(np.median(survey.values[symbol])) for symbol in equations.data}


def _first_state(case: Case, equations: Equations, cell: Cell, values: Values) -> np.ndarray:
    given = equations.exact | equations.initial
    state = np.zeros(len(case.fields))
    if case.model.prepace:
        state = paced(case, equations, cell, values, values)
    elif len(given) < len(state):
        state = rest_state(equations, values)
    for row, name in enumerate(case.fields):
        if name in given:
            state[row] = evaluate(given[name].expression, {**values, T: 0.0})
    return state
