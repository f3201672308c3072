"""The first state: the L² projection of the initial data."""

from collections.abc import Mapping
from functools import partial

import numpy as np

from ..case.rest import rest_state
from ..geometry import shapes
from ..parallel import collectively
from ..space.limiting import may_jump
from ..space.tissue import Tissue, Values
from ..space.unknown import Unknown
from .projection import project, project_constant, project_values, project_within_range
from .system import System


def initial_state(system: System, tissue: Tissue, stored: Mapping[str, np.ndarray]) -> np.ndarray:
    """A field starts from its `initial`, else what is `stored`, else `exact`, else at rest."""
    equations, state = tissue.equations, system.vector()
    given = {name: formula for name, formula in equations.exact.items() if name not in stored}
    given |= equations.initial
    system.impose(state, 0.0)
    for field in system.unknowns:
        if field.name in given:
            project(system, tissue, field, given[field.name], 0.0, state[field.row])
        elif field.name in stored:
            state[field.row] = stored[field.name]
        else:
            _start_at_rest(system, tissue, field, state[field.row])
    system.impose(state, 0.0)
    _check_rates(system, tissue, state)
    return state


def _start_at_rest(system: System, tissue: Tissue, field: Unknown, out: np.ndarray) -> None:
    equations = tissue.equations
    if equations.is_cell_model or not equations.rates.symbols() & tissue.varying:
        value = float(rest_state(equations, tissue.constants)[field.row])
        return project_constant(system, field, value, out)

    def values(reference: np.ndarray, cells: slice) -> np.ndarray:
        return rest_state(equations, tissue.values(tissue.sided(reference), cells))[field.row]

    if may_start_with_jump(tissue, field.name):
        return project_within_range(system, field, values, out)
    return project_values(system, field, partial(values, system.space.rule.points), out)


def may_start_with_jump(tissue: Tissue, field: str) -> bool:
    """Whether its initial data may jump in space, or else its rest."""
    equations = tissue.equations
    if given := (equations.exact | equations.initial).get(field):
        return may_jump(tissue, given) or bool(equations.needed_by(given) & tissue.data.keys())
    return not equations.is_cell_model and may_jump(tissue, *equations.reaction.values())


def _check_rates(system: System, tissue: Tissue, state: np.ndarray) -> None:
    """Name the formula that is not finite at the start, before the first step trips over it."""
    space, equations = system.space, tissue.equations
    load = system.vector()
    system.loads.add_reactions(load, 1.0, 0.0, state)
    system.loads.add_sources(load, 1.0, 0.0)
    nodal = [row for row, role in enumerate(system.roles) if role.has_nodal_rate]
    peaks = *system.norms.peaks(load), *system.norms.peaks(system.kinetics.rates(0.0, state))[nodal]
    formulas = [*equations.exact.values(), *equations.amplitudes]
    if not (is_finite := np.isfinite(peaks).all()):
        formulas += [*equations.reaction.values(), *equations.source.values()]
    basis = shapes.basis(space.element, space.rule.points)
    with collectively(space.comm):
        for cells in tissue.domain.chunks(len(basis)) if formulas else ():
            values = tissue.values(space.rule.points, cells, *formulas)
            if not is_finite:
                fields = state[:, space.dofs[cells]] @ basis.T
                values |= dict(zip(equations.fields.values(), fields, strict=True))
            for formula in formulas:
                formula.values(values)
        for row in () if is_finite else nodal:
            equations.reaction[system.unknowns[row].name].values(_at_nodes(system, tissue, state))


def _at_nodes(system: System, tissue: Tissue, state: np.ndarray) -> Values:
    space, cells = system.space, slice(tissue.domain.owned_cells)
    fields = zip(tissue.equations.fields.values(), state[:, space.dofs[cells]], strict=True)
    return tissue.values(space.domain.just_inside(space.element.points), cells) | dict(fields)
