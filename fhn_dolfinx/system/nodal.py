"""The kinetics at the nodes: their rates and slopes, their stiff diagonal, and their jumps."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import sympy

from ..case.equations import Term
from ..formulas.symbolic import T, jacobian_of, switches
from ..kernels.batches import Batches
from ..kernels.c_text import c_formulas, c_table
from ..kernels.compiler import Compiler, c_function, kernel_source
from ..kernels.loads import Hoisting
from ..space.tissue import Tissue
from .fields import Field

# The decay in a step, as cσ, that a field with a mass leaves explicit: that spares most steps the
# unsymmetric solve. Explicit BDF 5 is stable up to 0.24.
MILD_DECAY = 0.15
# How much of a kink's ringing is left after a step. The spurious roots of BDF 5 have 0.71.
_FADING = 0.75


class Role(NamedTuple):
    """What the kernels need to know of a field. See `Field`."""

    symbol: sympy.Symbol
    is_nodal: bool
    is_stiff: bool
    has_mass: bool


@functools.lru_cache(maxsize=8)  # the planner and the run mostly ask for the same
def nodal_source(
    rates: tuple[sympy.Expr, ...],
    roles: tuple[Role, ...],
    coefficients: tuple[sympy.Symbol, ...],
    constants: tuple[sympy.Symbol, ...],
) -> str:
    """`nodal.c`, with these kinetics put in front."""
    symbols = [role.symbol for role in roles]
    conditions = [part for part in switches(*rates) if part.free_symbols & {T, *symbols}]
    jacobian = jacobian_of(rates, tuple(symbols))
    direction = sympy.symbols(f"_direction:{len(roles)}")
    functions = {
        "rates": rates,
        "diagonal": list(jacobian.diagonal()),
        "slopes": list(jacobian * sympy.Matrix(direction)),
        "conditions": conditions,
    }
    inputs = [*symbols, T, *coefficients, *direction]
    lines = [
        f"#define FIELDS {len(roles)}",
        f"#define COEFFICIENTS {len(coefficients)}",
        f"#define SWITCHES {len(conditions)}",
        kernel_source("formulas.h"),
        *(c_table(name, [getattr(role, name) for role in roles]) for name in Role._fields[1:]),
        *(c_formulas(name, parts, inputs, constants) for name, parts in functions.items()),
        kernel_source("nodal.c"),
    ]
    return "\n".join(lines)


class Jumps(NamedTuple):
    """What kinetics with a jump carry from one step to the next."""

    previous: np.ndarray  # the state at which the last accepted step evaluated them
    kinks: np.ndarray  # how far recent jumps have bent each field


class NodalKinetics:
    """What varies in space is averaged at each node over the cells around it."""

    def __init__(self, batches: Batches, tissue: Tissue, fields: Sequence[Field]) -> None:
        space, hoisting = batches.space, Hoisting(tissue)
        rates = tuple(hoisting.apply(field.rate) for field in fields)
        self._space = space
        self.coefficients = np.empty((len(hoisting.terms), space.size))
        for values, term in zip(self.coefficients, hoisting.terms.values(), strict=True):
            values[:] = _at_nodes(batches, tissue, term)
        self._constants = np.array([*tissue.constants.values(), 0.0])

        roles = tuple(Role(f.symbol, f.is_nodal, f.is_stiff, f.has_mass) for f in fields)
        source = nodal_source(rates, roles, tuple(hoisting.terms), tuple(tissue.constants))
        library = Compiler(space.comm, space.clock).kernel(source)
        self._add_rates = c_function(library, "add_rates", "ldppdpp")
        self._add_slopes = c_function(library, "add_slopes", "ldppdpplp")
        self._find_damping = c_function(library, "find_damping", "ldppdpp")
        self._correct = c_function(library, "correct", "ldppddpppp")
        #: 1 + cσ of the last corrector, in the rows of stiff fields with a mass.
        self.damping = np.empty((len(fields), space.size))
        self.jumps: Jumps | None = None
        if tissue.equations.jumps() and any(field.is_nodal for field in fields):
            self.jumps = Jumps(*np.zeros((2, len(fields), space.size)))
            self._found = np.empty(space.size)
            self._place_jumps = c_function(library, "place_jumps", "ldppdddppppp")

    def _place(self, t: float, coefficients: np.ndarray | None = None) -> tuple[float, ...]:
        table = self.coefficients if coefficients is None else coefficients
        return table.shape[1], t, self._constants.ctypes.data, table.ctypes.data

    def add_rates(self, out: np.ndarray, scale: float, t: float, state: np.ndarray) -> None:
        self._add_rates(*self._place(t), scale, state.ctypes.data, out.ctypes.data)

    def add_slopes(
        self, out: np.ndarray, scale: float, t: float, state: np.ndarray, direction: np.ndarray
    ) -> None:
        arrays = state.ctypes.data, direction.ctypes.data
        self._add_slopes(*self._place(t), scale, *arrays, False, out.ctypes.data)

    def jacobians(self, state: np.ndarray, t: float, nodes: np.ndarray) -> np.ndarray:
        """F′ at some nodes: (nodes, rates, fields)."""
        count, repeated = len(state), nodes.repeat(len(state))
        values, table = state.take(repeated, axis=1), self.coefficients.take(repeated, axis=1)
        directions, out = np.tile(np.eye(count), len(nodes)), np.zeros_like(values)
        arrays = values.ctypes.data, directions.ctypes.data
        self._add_slopes(*self._place(t, table), 1.0, *arrays, True, out.ctypes.data)
        return out.reshape(count, len(nodes), count).transpose(1, 0, 2)

    def damping_at(self, c: float, t: float, state: np.ndarray) -> np.ndarray:
        """1 + cσ of every field, in the array `damping`."""
        self._find_damping(*self._place(t), c, state.ctypes.data, self.damping.ctypes.data)
        return self.damping

    def correct(
        self, c: float, t: float, extrapolated: np.ndarray, gap: np.ndarray, state: np.ndarray
    ) -> None:
        """Finish the fields without a mass in `state`, and add the others' nodal rates to `gap`."""
        arrays = extrapolated, gap, state, self.damping
        self._correct(*self._place(t), c, MILD_DECAY, *(array.ctypes.data for array in arrays))

    def place_jumps(
        self, c: float, t: float, step: float, extrapolated: np.ndarray, gap: np.ndarray
    ) -> None:
        """Let a corrector's `gap` account for the jumps since the last one, at their true times."""
        if self.jumps:
            arrays = self.jumps.previous, extrapolated, gap, self.jumps.kinks, self._found
            self._place_jumps(*self._place(t), c, step, _FADING, *(a.ctypes.data for a in arrays))

    def jumped_share(self) -> float:
        """Of all nodes, those at which the last `place_jumps` found one. Collective."""
        space = self._space
        return (
            space.comm.allreduce(np.count_nonzero(self._found[: space.owned])) / space.global_size
        )

    def last_evaluated_at(self, state: np.ndarray) -> None:
        if self.jumps:
            self.jumps.previous[:] = state


def _at_nodes(batches: Batches, tissue: Tissue, term: Term) -> np.ndarray:
    """The weights are those of the diagonal mass, where there is one."""
    space = batches.space
    points = space.element.points
    if not tissue.is_bounded(term):  # as 1/x is, on the boundary
        points = space.domain.just_inside(points)
    values = tissue.sample(term, points)[: space.domain.owned_cells]
    weights = batches.measure.mean(axis=1, keepdims=True)
    if space.collocated and not space.domain.affine:
        weights = batches.measure[:, np.argsort(batches.order)]
    return space.summed(weights * values) / space.summed(weights)
