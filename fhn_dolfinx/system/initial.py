"""The first state: the L² projection of the initial data."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import sympy

from ..case.formula import Formula
from ..case.rest import rest_state
from ..formulas.sharing import substituted
from ..formulas.symbolic import T
from ..geometry import shapes
from ..geometry.domain import measures
from ..parallel import collectively
from ..solvers.field_solver import FieldOperator
from ..space.discretisation import Discretisation
from ..space.patches import Patches
from ..space.tissue import Tissue, Values
from .fields import Field
from .system import System

_TOLERANCE = 1e-12


class Start(NamedTuple):
    """The state of tissue whose parameters and coordinates are nearest to these."""

    values: Mapping[sympy.Symbol, float]
    state: np.ndarray


def state_of_kinds(space: Discretisation, tissue: Tissue, starts: Sequence[Start]) -> np.ndarray:
    """Averaged at each node, since a projection would take a gate beyond 0 or 1."""
    rates = (formula.expression for formula in tissue.equations.reaction.values())
    used = sorted(tissue.varying & set().union(*(rate.free_symbols for rate in rates)), key=str)
    table = np.array([[start.values[symbol] for symbol in used] for start in starts])
    spans, domain = np.ptp(table, axis=0), space.domain
    kinds = np.zeros(domain.owned_cells, int)
    with collectively(space.comm):
        for cells in domain.chunks(len(starts)) if spans.any() else ():
            values = tissue.values(domain.centre, cells)
            own = np.stack([values[symbol] for symbol in used], axis=-1)
            kinds[cells] = (
                (np.abs(own - table) / np.where(spans > 0, spans, np.inf)).sum(2).argmin(1)
            )
    counts = np.array([space.summed((kinds == kind)[:, None]) for kind in range(len(starts))])
    return np.transpose([start.state for start in starts]) @ (counts / counts.sum(axis=0))


def initial_state(system: System, tissue: Tissue, stored: Mapping[str, np.ndarray]) -> np.ndarray:
    """A field starts from its `initial`, else what is `stored`, else `exact`, else at rest."""
    equations, state = tissue.equations, system.vector()
    given = {name: formula for name, formula in equations.exact.items() if name not in stored}
    given |= equations.initial
    system.impose(state, 0.0)
    for field in system.fields:
        if field.name in given:
            project(system, tissue, field, given[field.name], 0.0, state[field.row])
        elif field.name in stored:
            state[field.row] = stored[field.name]
        else:
            _start_at_rest(system, tissue, field, state[field.row])
    system.impose(state, 0.0)
    _check_rates(system, tissue, state)
    return state


def project(
    system: System, tissue: Tissue, field: Field, formula: Formula, t: float, out: np.ndarray
) -> None:
    """`out` comes with the Dirichlet values, and is 0 elsewhere."""
    if not formula.expression.free_symbols - tissue.constants.keys():
        return _project_constant(system, field, float(formula.values(tissue.constants)), out)
    points = tissue.sided(system.space.rule.points, formula)
    load = _load(
        system.space, lambda cells: formula.values(tissue.values(points, cells, formula, t=t))
    )
    at_start = substituted(
        tissue.in_coordinates(formula), {T: sympy.Float(t, 17) if t else sympy.S.Zero}
    )
    load += Patches(system.space, tissue).missed(at_start)[0]
    return _project(system.operator(field), load, out)


def _start_at_rest(system: System, tissue: Tissue, field: Field, out: np.ndarray) -> None:
    equations, points = tissue.equations, tissue.sided(system.space.rule.points)
    varies = any(t.expression.free_symbols & tissue.varying for t in equations.reaction.values())
    if equations.is_cell_model or not varies:
        value = float(rest_state(equations, tissue.constants)[field.row])
        return _project_constant(system, field, value, out)

    def values(cells: slice) -> np.ndarray:
        return rest_state(equations, tissue.values(points, cells))[field.row]

    return _project(system.operator(field), _load(system.space, values), out)


def _load(space: Discretisation, values: Callable[[slice], np.ndarray]) -> np.ndarray:
    domain, load = space.domain, np.zeros(space.size)
    basis = shapes.basis(space.element, space.rule.points)
    points = domain.centre if domain.affine else space.rule.points
    with collectively(space.comm):
        for cells in domain.chunks(len(basis)):
            weights = space.rule.weights * measures(domain.jacobians(points, cells))
            moments = (values(cells) * weights) @ basis
            load += np.bincount(space.dofs[cells].ravel(), moments.ravel(), space.size)
    return load


def _project_constant(system: System, field: Field, value: float, out: np.ndarray) -> None:
    fixed = out[field.dirichlet.nodes]
    out[:] = value
    if field.dirichlet.exists and field.has_mass:
        operator, load = system.operator(field), np.zeros_like(out)
        operator.add(out, 0.0, out, load)
        out[field.dirichlet.nodes] = fixed
        _project(operator, load, out)


def _project(operator: FieldOperator, load: np.ndarray, out: np.ndarray) -> None:
    """`out` comes with the Dirichlet values."""
    space, known = operator.space, np.zeros_like(load)
    operator.add(out, 0.0, out, known)
    load -= known
    space.halo.gather(load)
    load[operator.fixed] = 0
    out[: space.owned] += operator.solve_mass(load[: space.owned], _TOLERANCE)
    space.halo.update(out)


def _check_rates(system: System, tissue: Tissue, state: np.ndarray) -> None:
    """Name the formula that is not finite at the start, before the first step trips over it."""
    space, equations = system.space, tissue.equations
    load = system.vector()
    if integrated := system.reaction.by_quadrature:
        integrated.add(load, 1.0, 0.0, state)
    system.sources.add(load, 1.0, 0.0)
    formulas = [*equations.exact.values(), *equations.amplitudes]
    is_finite = not space.comm.allreduce(not system.kinetics.are_finite(state, 0.0))
    is_finite &= bool(np.isfinite(system.peaks(load)).all())
    if not is_finite:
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
        for field in system.fields if not is_finite else ():
            if field.is_nodal:
                field.rate.values(_at_nodes(system, tissue, state))


def _at_nodes(system: System, tissue: Tissue, state: np.ndarray) -> Values:
    space, cells = system.space, slice(tissue.domain.owned_cells)
    fields = zip(tissue.equations.fields.values(), state[:, space.dofs[cells]], strict=True)
    return tissue.values(space.domain.just_inside(space.element.points), cells) | dict(fields)
