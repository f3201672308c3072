"""Keeping a field within bounds at its nodes, without a change of its amount.

A polynomial overshoots beside a jump. What is clipped off goes to the nearest nodes that have room.
"""

import numpy as np
import sympy

from ..case.formula import Formula
from ..formulas.symbolic import T, switches
from ..geometry import shapes
from ..parallel import largest
from .discretisation import Discretisation
from .subdivision import Element
from .tissue import Tissue

# The clipped amount moves by one cell in a round. A projection's ripples fall to 0.27 of their size
# or less in each cell, so that little is left after so many.
_ROUNDS = 8
_TILTS = 24  # at most. Each ends when one node has used up its room, and a cell has some tens
_NO_WEIGHT = 1e-9  # of a cell: the vertices of a quadratic triangle have none, but for rounding
_NO_ROOM = 1e-10  # of a range or a length: less is the rounding of a projection


def may_jump(tissue: Tissue, *formulas: Formula) -> bool:
    """Whether a condition, a region or data by cell could make them jump in space."""
    changing: set[sympy.Symbol] = {*tissue.equations.fields.values()}
    by_cell = {*tissue.cell_masks, *(x for x, datum in tissue.data.items() if datum.is_cellwise)}
    return any(
        expression.free_symbols & by_cell
        or any(x.free_symbols - {T} and not x.free_symbols & changing for x in switches(expression))
        for expression in map(tissue.in_coordinates, formulas)
    )


def extreme_around(space: Discretisation, by_cell: np.ndarray, sign: int) -> np.ndarray:
    """At each node, the largest (sign 1) or least (−1) value of its cells. Collective."""
    values = np.full(space.size, np.inf)
    np.minimum.at(values, space.dofs[: len(by_cell)], -sign * by_cell[:, None])
    return -sign * space.halo.least(values)


class Limiter:
    """For values at the nodes of an element with the space's layout. It is all collective."""

    def __init__(self, space: Discretisation, element: Element) -> None:
        self._space, self._dofs = space, space.dofs[: space.domain.owned_cells]
        self._basis = shapes.basis(element, space.rule.points)
        in_cells = (space.rule.weights * space.measures) @ self._basis
        #: The integral of each node's basis function.
        self._weights = space.summed(in_cells)
        self._takes = self._weights > _NO_WEIGHT * space.summed(np.abs(in_cells).sum(1)[:, None])
        self._counts = space.summed(np.ones(1))

    def amount(self, values: np.ndarray) -> float:
        owned = slice(self._space.owned)
        return self._space.comm.allreduce(float(self._weights[owned] @ values[owned]))

    def limited(
        self, values: np.ndarray, low: np.ndarray, high: np.ndarray, amount: float
    ) -> np.ndarray:
        """Values between the bounds that have this amount, if there are any."""
        space, dofs, clipped = self._space, self._dofs, np.clip(values, low, high)
        weights = self._weights * self._takes
        surplus = (self._weights * (values - clipped) / self._counts)[dofs].sum(axis=1)
        for _ in range(_ROUNDS):
            rooms = [self._room(clipped, low, high, sign, is_sharp=True) for sign in (1, -1)]
            for sign, room in zip((1, -1), rooms, strict=True):
                # Each cell has an equal share of a node's room, so that none overfills it.
                capacity = (weights * room / self._counts)[dofs].sum(axis=1)
                placed = np.clip(sign * surplus, 0, capacity)
                filled = np.divide(placed, capacity, out=np.zeros_like(placed), where=capacity > 0)
                clipped += sign * room * space.summed(filled[:, None]) / self._counts
                surplus -= sign * placed
            passed = space.summed(surplus[:, None] / dofs.shape[1]) / self._counts
            surplus = passed[dofs].sum(axis=1)
        for is_sharp in (True, False):
            rest = amount - self.amount(clipped)
            room = self._room(clipped, low, high, 1 if rest > 0 else -1, is_sharp=is_sharp)
            if capacity := self.amount(room):
                clipped += np.clip(rest / capacity, -1, 1) * room
        return np.clip(clipped, low, high)

    def centred(
        self, values: np.ndarray, model: np.ndarray, low: np.ndarray, high: np.ndarray
    ) -> np.ndarray:
        """Tilted within the bounds to the model's centre and spread, so a speck stays put."""
        space, domain, values = self._space, self._space.domain, values.copy()

        def powers(points: np.ndarray) -> np.ndarray:
            x = np.moveaxis(points - domain.bounding_box.mean(axis=0), -1, 0) / domain.diagonal
            return np.concatenate([x, x**2])

        at_nodes = powers(space.coordinates)
        levers = np.zeros_like(at_nodes)  # their integrals against each node's basis function
        for cells in domain.chunks(len(self._basis)):
            weighted = (
                powers(domain.points(space.rule.points, cells))
                * space.rule.weights
                * space.measures[cells]
            )
            for lever, moments in zip(levers, weighted @ self._basis, strict=True):
                np.add.at(lever, self._dofs[cells].ravel(), moments.ravel())
        for _ in range(_TILTS):
            room = self._room(values, low, high, 1, is_sharp=True)
            room[room < _NO_ROOM * (high - low)] = 0
            if not (capacity := self.amount(room)):
                break
            offsets = np.array([x - self.amount(room * x) / capacity for x in at_nodes])
            offsets[np.abs(offsets) < _NO_ROOM] = 0
            gap = model - values
            gap -= room * self.amount(gap) / capacity
            sums = space.comm.allreduce(levers @ np.vstack([room * offsets, gap]).T)
            tilt = np.linalg.lstsq(sums[:, :-1], sums[:, -1], rcond=_NO_WEIGHT)[0] @ offsets
            steepest = largest(space.comm, np.abs(tilt[room > 0]))
            values += room * tilt / max(steepest, 1)
            if steepest <= 1:
                break
        return np.clip(values, low, high)

    def _room(
        self, values: np.ndarray, low: np.ndarray, high: np.ndarray, sign: int, *, is_sharp: bool
    ) -> np.ndarray:
        """How far each node may go up or down. To keep a jump sharp, only those within it move."""
        above, below = np.maximum(high - values, 0), np.maximum(values - low, 0)
        room = np.minimum(above, below) if is_sharp else (above if sign > 0 else below)
        return room * self._takes
