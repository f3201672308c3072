"""The first state: the L² projection of the initial data."""

from collections.abc import Callable, Mapping

import numpy as np

from ..case.equations import Term
from ..case.reaction_analysis import rest_state
from ..geometry import shapes
from ..geometry.domain import measures
from ..parallel import collectively
from .system import System
from .tissue import Tissue

_TOLERANCE = 1e-12


def initial_state(system: System, tissue: Tissue, stored: Mapping[str, np.ndarray]) -> np.ndarray:
    """A field starts from its `initial`, else what is `stored`, else `exact`, else at rest."""
    equations, state = tissue.equations, system.vector()
    given = {name: term for name, term in equations.exact.items() if name not in stored}
    given |= equations.initial
    for row, name in enumerate(system.names):
        if name in given:
            _project(system, tissue, state, row, _sampler(system, tissue, given[name]))
        elif name in stored:
            state[row] = stored[name]
        else:
            _project(system, tissue, state, row, _rest_sampler(system, tissue, row))
    system.impose(state, 0.0)
    _check_rates(system, tissue, state)
    return state


type Sampler = Callable[[slice], np.ndarray] | float


def _sampler(system: System, tissue: Tissue, term: Term) -> Sampler:
    if not term.expression.free_symbols - tissue.constants.keys():
        return float(term.values(tissue.constants))
    points = tissue.sided(system.space.rule.points, term)
    return lambda cells: term.values(tissue.values(points, cells))


def _rest_sampler(system: System, tissue: Tissue, row: int) -> Sampler:
    equations, points = tissue.equations, tissue.sided(system.space.rule.points)
    if not any(t.expression.free_symbols & tissue.varying for t in equations.reaction.values()):
        return float(rest_state(equations, tissue.constants)[row])
    return lambda cells: rest_state(equations, tissue.values(points, cells))[row]


def _project(system: System, tissue: Tissue, state: np.ndarray, row: int, data: Sampler) -> None:
    space, domain, operator = system.space, tissue.domain, system.operators[row]
    values, load = state[row], np.zeros(space.size)
    if isinstance(data, float):
        values[:] = data
        constant = values.copy()
        operator.add(constant, 0.0, constant, load)
    else:
        basis = shapes.basis(space.element, space.rule.points)
        points = domain.centre if domain.affine else space.rule.points
        with collectively(space.comm):
            for cells in domain.chunks(len(basis)):
                weights = space.rule.weights * measures(domain.jacobians(points, cells))
                np.add.at(
                    load, space.dofs[cells].ravel(), ((data(cells) * weights) @ basis).ravel()
                )
    system.impose(state, 0.0)
    known = np.zeros(space.size)
    operator.add(values, 0.0, values, known)
    load -= known
    space.halo.gather(load)
    load[operator.fixed] = 0
    operator.c = 0.0
    values[: space.owned] += operator.matrix_free_solver(_TOLERANCE, {}).solve(load[: space.owned])
    space.halo.update(values)


def _check_rates(system: System, tissue: Tissue, state: np.ndarray) -> None:
    """Name the formula that is not finite at the start, before the first step trips over it."""
    space, equations = system.space, tissue.equations
    load = system.vector()
    system.add_reaction(load, 1.0, state, 0.0)
    system.add_source(load, 1.0, 0.0)
    terms = [*equations.exact.values(), *equations.amplitudes]
    if not np.isfinite(system.peaks(load)).all():
        terms += [*equations.reaction.values(), *equations.source.values()]
    basis = shapes.basis(space.element, space.rule.points)
    with collectively(space.comm):
        for cells in tissue.domain.chunks(len(basis)) if terms else ():
            values = tissue.values(space.rule.points, cells)
            fields = state[:, space.dofs[cells]] @ basis.T
            values |= dict(zip(equations.fields.values(), fields, strict=True))
            for term in terms:
                term.values(values)
