"""The kinetics at the nodes: their rates and slopes, and their part of a corrector."""

import copy
import ctypes
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..case.bounds import is_bounded
from ..case.formula import Formula
from ..kernels.batches import Batches
from ..kernels.compiler import Compiler, addresses
from ..kernels.corrector import Corrector, Rates, Role
from ..kernels.loads import Hoisting
from ..space.tissue import Tissue
from ..space.window import Extent, Window
from .fields import Field

# By order: the decay in a step, as cσ, that a field with a mass leaves explicit. That spares most
# steps the unsymmetric solve. Explicit BDF is stable up to 2, 0.89, 0.52, 0.34 and 0.24.
MILD_DECAY = {1: 0.8, 2: 0.55, 3: 0.32, 4: 0.21, 5: 0.15}
# How much of a kink's ringing is left after a step. The spurious roots of BDF 5 have 0.71.
_FADING = 0.75

type Blocks = tuple[tuple[int, ...], ...]  # of rows that are in fast exchange
type Function = Callable[[np.ndarray], np.ndarray]


class Jumps(NamedTuple):
    """What kinetics with a jump carry from one step to the next."""

    previous: np.ndarray  # the state at which the last accepted step evaluated them
    kinks: np.ndarray  # how far recent jumps have bent each field


class NodalKinetics:
    """What varies in space is averaged at each node over the cells around it.

    Kernels are compiled when they are first needed, so all methods are collective.
    """

    def __init__(
        self, batches: Batches, tissue: Tissue, fields: Sequence[Field], blocks: Blocks
    ) -> None:
        space, hoisting, equations = batches.space, Hoisting(tissue), tissue.equations
        expressions = tuple(hoisting.apply(field.rate) for field in fields)
        symbols = tuple(field.symbol for field in fields)
        self._rates = Rates.of(expressions, symbols, tuple(hoisting.formulas))
        self._space, self._parameters = space, tissue.constants
        self._compiler = Compiler(space.comm, space.clock)
        self._nodal_rows = [field.row for field in fields if field.is_nodal]
        self.coefficients = np.empty((len(hoisting.formulas), space.size))
        for values, formula in zip(self.coefficients, hoisting.formulas.values(), strict=True):
            values[:] = _at_nodes(batches, tissue, formula)

        roles = [Role(f.symbol, f.is_nodal, f.is_stiff, f.has_mass) for f in fields]
        self._corrector = Corrector(
            self._compiler,
            self._rates,
            roles,
            self._parameters,
            voltage=equations.voltage,
            blocks=blocks,
        )
        self.measures_errors = False  # if not, `errors` are only as large as the fields
        self.make_room(space)

    def make_room(self, extent: Extent) -> None:
        count = len(self._rates.fields)
        #: Of the last corrector, in the rows of fields with a mass: the gap with the nodal rates,
        #: and 1 + cσ if they are stiff. Rows that are never written take no memory.
        self.gap, self.damping, self.extrapolated = np.zeros((3, count, extent.size))
        #: For each field without a mass, the most by which it left the guess on this rank.
        self.errors = np.zeros(count)
        self.jumps: Jumps | None = None
        if self._corrector.places_jumps:
            self.jumps = Jumps(*np.zeros((2, count, extent.size)))
        self._arguments = step = self._corrector.arguments(extent.size)
        step.owned, step.fading = extent.owned, _FADING
        step.coefficients, step.errors = addresses(self.coefficients, self.errors)
        step.gap, step.damping = addresses(self.gap, self.damping)
        if self.jumps or len(self._nodal_rows) < count:
            step.extrapolated = self.extrapolated.ctypes.data
        self._weights = np.ctypeslib.as_array(step.weights)

    def restricted(self, window: Window) -> "NodalKinetics":
        """Only for `advance`, and what it measures."""
        other = copy.copy(self)
        other.coefficients = self.coefficients.take(window.nodes, axis=1)
        other.make_room(window)
        return other

    @cached_property
    def _values(self) -> Function:
        return self._rates.values(self._compiler).given(self._parameters)

    @cached_property
    def _slopes(self) -> Function:
        return self._rates.slopes(self._compiler).given(self._parameters)

    @cached_property
    def _diagonal(self) -> Function:
        return self._rates.diagonal(self._compiler).given(self._parameters)

    def _inputs(
        self, t: float, state: np.ndarray, nodes: np.ndarray | slice, *more: np.ndarray
    ) -> np.ndarray:
        values = state[:, nodes]
        return np.concatenate(
            [values, np.full_like(values[:1], t), self.coefficients[:, nodes], *more]
        )

    def add_rates(self, out: np.ndarray, scale: float, t: float, state: np.ndarray) -> None:
        """In the rows of nodal fields."""
        self._add(self._values, out, scale, t, state)

    def add_slopes(
        self, out: np.ndarray, scale: float, t: float, state: np.ndarray, direction: np.ndarray
    ) -> None:
        self._add(self._slopes, out, scale, t, state, direction)

    def _add(
        self,
        function: Function,
        out: np.ndarray,
        scale: float,
        t: float,
        state: np.ndarray,
        *more: np.ndarray,
    ) -> None:
        for nodes in chunks(self._space.size, len(state)):
            values = function(self._inputs(t, state, nodes, *(array[:, nodes] for array in more)))
            for row in self._nodal_rows:
                out[row, nodes] += scale * values[row]

    def are_finite(self, state: np.ndarray, t: float) -> bool:
        """The rates, on this rank."""
        inputs = (self._inputs(t, state, nodes) for nodes in chunks(self._space.size, len(state)))
        return all(np.isfinite(x[self._nodal_rows]).all() for x in map(self._values, inputs))

    def jacobians(self, state: np.ndarray, t: float, nodes: np.ndarray) -> np.ndarray:
        """F′ at some nodes: (nodes, rates, fields)."""
        count = len(state)
        directions = np.tile(np.eye(count), len(nodes))
        slopes = self._slopes(self._inputs(t, state, nodes.repeat(count), directions))
        return slopes.reshape(count, len(nodes), count).transpose(1, 0, 2)

    def damping_at(self, c: float, t: float, state: np.ndarray) -> np.ndarray:
        """1 + cσ of every field."""
        return 1 + c * np.fmax(-self._diagonal(self._inputs(t, state, slice(None))), 0)

    def advance(
        self,
        c: float,
        t: float,
        levels: Sequence[int],
        weights: np.ndarray,
        state: np.ndarray,
        order: int,
        length: float | None,
    ) -> None:
        """Finish the fields without a mass in `state`. The others get their guess there.

        `weights` make the gap, the extrapolation and the guess from the `levels`, by address.
        Given the step's `length`, jumps since the last one are put at their true times.
        """
        step = self._arguments
        step.count = count = len(levels)
        step.needed = count if self.measures_errors or length is None else min(count, order)
        step.levels[:count], self._weights[:, :count] = levels, weights
        step.t, step.c, step.mild, step.state = t, c, MILD_DECAY[order], state.ctypes.data
        step.previous = None
        if self.jumps and length:
            step.length, (step.previous, step.kinks) = length, addresses(*self.jumps)
        self._corrector.advance(ctypes.addressof(step))

    def jumped_share(self) -> float:
        """Of all nodes, those at which the last corrector placed a jump."""
        return self._space.comm.allreduce(self._arguments.jumped) / self._space.global_size

    def keep_evaluation(self) -> None:
        """The last corrector is accepted."""
        if self.jumps:
            self.jumps, self.extrapolated = (
                Jumps(self.extrapolated, self.jumps.kinks),
                self.jumps.previous,
            )
            self._arguments.extrapolated = self.extrapolated.ctypes.data

    def last_evaluated_at(self, state: np.ndarray) -> None:
        if self.jumps:
            self.jumps.previous[:] = state


def chunks(size: int, rows: int) -> list[slice]:
    """Of nodes, so few that their rows stay in the cache."""
    width = max(20_000 // rows, 256)
    return [slice(start, start + width) for start in range(0, size, width)]


def _at_nodes(batches: Batches, tissue: Tissue, formula: Formula) -> np.ndarray:
    """The weights are those of the diagonal mass, where there is one."""
    space = batches.space
    points = space.element.points
    if not is_bounded(
        tissue.equations, formula, space.domain.bounding_box
    ):  # as 1/x is, on the boundary
        points = space.domain.just_inside(points)
    values = tissue.sample(formula, points)[: space.domain.owned_cells]
    weights = batches.measure.mean(axis=1, keepdims=True)
    if space.collocated and not space.domain.affine:
        weights = batches.measure[:, np.argsort(batches.order)]
    return space.summed(weights * values) / space.summed(weights)
