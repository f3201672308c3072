"""A state with some of its fields replaced."""

import numbers
from collections.abc import Mapping
from typing import Any

import dolfinx
import numpy as np
import sympy

from ..case.formula import Formula
from ..data.sources import of_object
from ..errors import InputError, located, suggestion, warn
from ..parallel import collectively
from ..space.discretisation import Discretisation
from ..space.tissue import Tissue
from ..space.unknown import Unknown
from .projection import project
from .system import System


def changed_state(
    system: System, tissue: Tissue, state: np.ndarray, t: float, changes: Mapping[str, Any]
) -> np.ndarray:
    """Formulas see the fields as they were. Collective."""
    fields, new = {field.name: field for field in system.unknowns}, state.copy()
    if len({*system.space.comm.allgather(tuple(changes))}) > 1:
        raise InputError("name the same fields on every rank.")
    for name, given in changes.items():
        if name not in fields:
            raise InputError(f'no field "{name}". {suggestion(name, fields)}')
        values = new[fields[name].row]
        values[:] = _values(system, tissue, fields[name], given, state, t)
        if system.space.comm.allreduce(not np.isfinite(values).all()):
            raise InputError(f"{name}: it is NaN or infinite in places. Put numbers there.")
    system.impose(new, t)
    return new


def _values(
    system: System, tissue: Tissue, field: Unknown, given: Any, state: np.ndarray, t: float
) -> np.ndarray:
    space = system.space
    if _is_in(space, given):
        vector = given.copy()
        vector.x.scatter_forward()
        return space.from_public(vector.x.array)
    if isinstance(given, str | numbers.Real):
        with collectively(space.comm):
            formula = tissue.equations.of_state(
                field.name, given if isinstance(given, str) else float(given)
            )
        if formula.expression.free_symbols & {*tissue.equations.fields.values()}:
            return _at_nodes(system, tissue, formula, state, t)
    else:
        with located(field.name):
            _check_object(space, given)
            datum = of_object(given, space.comm, space.domain.mesh)(space.domain)
        symbol = sympy.Symbol(f"_{field.name}")
        tissue, formula = tissue.with_datum(symbol, datum), Formula(field.name, symbol)
    values = np.zeros(space.size)
    if field.constraint:
        values[field.fixed] = field.constraint.values(t)
    project(system, tissue, field, formula, t, values)
    return values


def _is_in(space: Discretisation, given: Any) -> bool:
    if not isinstance(given, dolfinx.fem.Function):
        return False
    own, other = space.public_space, given.function_space
    is_alike = other.mesh is own.mesh and other.ufl_element() == own.ufl_element()
    return not space.comm.allreduce(
        not (is_alike and np.array_equal(other.dofmap.list, own.dofmap.list))
    )


def _check_object(space: Discretisation, given: Any) -> None:
    if not (isinstance(given, np.ndarray) or callable(given)):
        raise InputError("give a formula, a NumPy array, a callable or a dolfinx.fem.Function.")
    if space.comm.allreduce(
        np.shape(given) != space.public_nodes.shape if isinstance(given, np.ndarray) else True
    ):
        return
    advice = (
        "An array is a regular grid. For values at the nodes, pass the Function that holds them."
    )
    if space.domain.ambient_dimension > 1 or space.comm.size > 1:
        raise InputError(advice)
    if space.degree > 1:
        warn(f"set_state: {advice}")


def _at_nodes(
    system: System, tissue: Tissue, formula: Formula, state: np.ndarray, t: float
) -> np.ndarray:
    """Not projected, so that a node which the formula leaves alone keeps its value."""
    space, points = system.space, tissue.sided(system.space.element.points, formula)
    fields = zip(tissue.equations.fields.values(), state, strict=True)
    used = {symbol: row for symbol, row in fields if symbol in formula.expression.free_symbols}

    def in_cells(cells: slice) -> np.ndarray:
        known = {symbol: row[space.dofs[cells]] for symbol, row in used.items()}
        return formula.values(tissue.values(points, cells, formula, t=t) | known)

    return space.averaged(tissue.tabulate(in_cells, (len(points),)))
