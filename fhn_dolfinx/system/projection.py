"""The L² projection of a formula on a field's space. `out` comes with the field's fixed values.

The projection of data with a jump overshoots. So it is then limited to the data's range around each
node, and keeps its amount.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
import ufl

from ..case.formula import Formula
from ..errors import warn
from ..geometry import shapes
from ..kernels.batches import Batches
from ..parallel import collectively, largest
from ..solvers.solver import LeftSide
from ..space.form_context import Fields, FormContext
from ..space.limiting import Limiter, extreme_around, may_jump
from ..space.patches import Findings, Patches
from ..space.remainders import at_time
from ..space.tissue import Tissue
from ..space.unknown import Unknown
from ..terms.term import Load, Term
from .system import System

type Values = Callable[[slice], np.ndarray]  # at the collocation points of some cells
type Sampler = Callable[[np.ndarray, slice], np.ndarray]  # the same at any reference points

_RTOL = 1e-12  # near rounding, so that a polynomial is projected on itself
# An array or a function does not say whether it jumps. It is taken to, if its projection leaves its
# range by this share. A smooth wave on ten linear cells or more stays below that.
_OVERSHOOT = 0.02
# Data whose projection spans less than this share of its range is a speck between the nodes. Within
# its range it could not keep its moments, and test_a_small_patch_lands_in_its_place is 3 % off.
_SPECK = 0.25


def project(
    system: System, tissue: Tissue, field: Unknown, formula: Formula, t: float, out: np.ndarray
) -> None:
    if not formula.expression.free_symbols - tissue.constants.keys():
        return project_constant(system, field, float(formula.values(tissue.constants)), out)
    space, expression = system.space, at_time(tissue.in_coordinates(formula), t)

    def values(reference: np.ndarray, cells: slice) -> np.ndarray:
        return formula.values(tissue.values(tissue.sided(reference, formula), cells, formula, t=t))

    found = Patches(space, tissue).search(expression)
    if not may_jump(tissue, formula):
        project_values(system, field, partial(values, space.rule.points), out, found.load)
        if not expression.free_symbols & tissue.data.keys():
            return None
        _, lowest, highest = _extremes(system, values, found)
        low, high = -largest(space.comm, -lowest), largest(space.comm, highest)
        beyond = np.delete(np.maximum(out - high, low - out), field.fixed)
        if largest(space.comm, beyond) <= _OVERSHOOT * (high - low) or low == high:
            return None
    return project_within_range(system, field, values, out, found)


def project_within_range(
    system: System, field: Unknown, values: Sampler, out: np.ndarray, found: Findings | None = None
) -> None:
    """The field's fixed values are put in last, so that they cause no ripples of their own."""
    space, fixed = system.space, out[field.fixed]
    nodal, lowest, highest = _extremes(system, values, found)
    out[:] = space.averaged(nodal)
    sampled, missed = partial(values, space.rule.points), found.load if found else 0.0
    amount = _project(system, field, sampled, out, missed)
    low, high = extreme_around(space, lowest, -1), extreme_around(space, highest, 1)
    span = largest(space.comm, high) + largest(space.comm, -low)
    if field.diffuses and largest(space.comm, out) + largest(space.comm, -out) < _SPECK * span:
        warn(
            f"the data of {field.name} has a patch that is smaller than the spacing of the nodes. "
            "It keeps its amount and its place, but leaves its range until diffusion has spread "
            "it. Refine the mesh if that matters."
        )
    else:
        limiter = Limiter(space, space.element)
        out[:] = limiter.centred(limiter.limited(out, low, high, amount), out, low, high)
    space.halo.update(out)
    out[field.fixed] = fixed


def _extremes(
    system: System, values: Sampler, found: Findings | None
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Of each owned cell: the values just inside its nodes, and the extremes of all values."""
    space, domain, count = system.space, system.space.domain, system.space.element.dim
    points = np.r_[domain.just_inside(space.element.points), space.rule.points]
    nodal, (lowest, highest) = (
        np.empty((domain.owned_cells, count)),
        np.empty((2, domain.owned_cells)),
    )
    with collectively(space.comm):
        for cells in domain.chunks(len(points)):
            own = np.broadcast_to(values(points, cells), (len(nodal[cells]), len(points)))
            nodal[cells], lowest[cells], highest[cells] = own[:, :count], own.min(1), own.max(1)
    if found:
        lowest, highest = np.fmin(lowest, found.lowest), np.fmax(highest, found.highest)
    return nodal, lowest, highest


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
    _project(system, field, values, out, missed)


def _project(
    system: System, field: Unknown, values: Values, out: np.ndarray, missed: np.ndarray | float
) -> float:
    """Returns the integral of the values."""
    space, row, load = system.space, field.row, system.vector()
    system.backend.load(_Tabulated(system.context, field.name, values)).add(load, 1.0, 0.0, None)
    load[row] += missed
    amount, solver = space.comm.allreduce(float(load[row].sum())), system.mass_solver([field], {})
    solver.multiply({row: -out}, 0.0, {row: out}, load)
    space.halo.gather(load[row])
    solver.solve(LeftSide(0.0), load, {row: out}, _RTOL)
    space.halo.update(out)
    return amount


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
