"""The L² projection of a formula on a field's space. `out` comes with the field's fixed values."""

from collections.abc import Callable

import numpy as np
import ufl

from ..case.formula import Formula
from ..geometry import shapes
from ..kernels.batches import Batches
from ..parallel import collectively
from ..solvers.solver import LeftSide
from ..space.form_context import Fields, FormContext
from ..space.patches import Patches
from ..space.remainders import at_time
from ..space.tissue import Tissue
from ..space.unknown import Unknown
from ..terms.term import Load, Term
from .system import System

type Values = Callable[[slice], np.ndarray]  # at the collocation points of some cells

_RTOL = 1e-12  # near rounding, so that a polynomial is projected on itself


def project(
    system: System, tissue: Tissue, field: Unknown, formula: Formula, t: float, out: np.ndarray
) -> None:
    if not formula.expression.free_symbols - tissue.constants.keys():
        return project_constant(system, field, float(formula.values(tissue.constants)), out)
    points = tissue.sided(system.space.rule.points, formula)

    def values(cells: slice) -> np.ndarray:
        return formula.values(tissue.values(points, cells, formula, t=t))

    missed, _ = Patches(system.space, tissue).missed(at_time(tissue.in_coordinates(formula), t))
    return project_values(system, field, values, out, missed)


def project_constant(system: System, field: Unknown, value: float, out: np.ndarray) -> None:
    fixed = out[field.fixed]
    out[:] = value
    out[field.fixed] = fixed
    if field.constraint and field.in_block:
        project_values(system, field, lambda cells: np.array(value), out)


def project_values(
    system: System,
    field: Unknown,
    values: Values,
    out: np.ndarray,
    missed: np.ndarray | float = 0.0,
) -> None:
    """`missed` is what the collocation rule misses of their load."""
    space, row, load = system.space, field.row, system.vector()
    system.backend.load(_Tabulated(system.context, field.name, values)).add(load, 1.0, 0.0, None)
    load[row] += missed
    solver = system.mass_solver([field], {})
    solver.multiply({row: -out}, 0.0, {row: out}, load)
    space.halo.gather(load[row])
    solver.solve(LeftSide(0.0), load, {row: out}, _RTOL)
    space.halo.update(out)


class _Tabulated(Term):
    """(values, z). In place of a kernel, NumPy sums it up, which needs no compilation."""

    uses_time = uses_fields = False

    def __init__(self, context: FormContext, field: str, values: Values) -> None:
        super().__init__(context, field)
        self._values = values

    def form(self, field: str, w: Fields, z: ufl.Argument) -> ufl.Form:
        context = self.context
        table = context.tissue.tabulate(self._values, context.space.rule.weights.shape)
        return context.at_points(table) * z * context.dx

    def kernel(self, batches: Batches) -> Load:
        return self

    def add(self, out: np.ndarray, scale: float, t: float, state: np.ndarray | None) -> None:
        space, load = self.context.space, out[self.context.rows[self.fields[0]]]
        basis = shapes.basis(space.element, space.rule.points)
        with collectively(space.comm):
            for cells in space.domain.chunks(len(basis)):
                moments = (self._values(cells) * space.rule.weights * space.measures[cells]) @ basis
                load += scale * np.bincount(space.dofs[cells].ravel(), moments.ravel(), space.size)
