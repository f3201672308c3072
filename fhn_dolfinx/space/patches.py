"""What the collocation rule misses of data that changes within a cell or a facet, as a patch does.

Interval arithmetic finds the cells in which something may hide between the points. Those are cut
into ever smaller pieces, and the data's moments are summed up from the pieces.
"""

from typing import Any, NamedTuple

import numpy as np
import sympy

from ..data.datum import Spots
from ..formulas.intervals import bounds
from ..formulas.symbolic import COORDINATES, evaluate, switches
from ..geometry import shapes
from ..geometry.domain import measures
from ..parallel import collectively, largest
from .collocation import Rule, gauss
from .discretisation import Discretisation
from .subdivision import Subdivision
from .supports import Masks, Support, facet_nodes, on_cells
from .tissue import Tissue

_STEEP = 0.25  # of the data's peak: a change within one cell that is worth a closer look
# Shares of a cell's amount that a piece may leave in doubt. On smooth data, the bound is far off.
_DOUBT_AT_JUMP, _DOUBT_IF_SMOOTH = 1e-6, 1e-2
_POINTS = 400_000  # at the finest level, in all cells together: about a tenth of a second
_DEEPEST = 40
# Smooth data keeps the collocation rule, unless that misses this much of all, or of one cell.
_MISSED_OF_ALL, _MISSED_OF_CELL = 2e-3, 0.3
_INSIDE = 1e-9  # of a piece: a jump along its border does not cross it


class Findings(NamedTuple):
    load: np.ndarray  # what to add to that of the collocation rule
    share: float  # of that, in the load of the data's magnitude
    #: In each cell, the extremes of the values that were met. They are ±∞ if it was not searched.
    lowest: np.ndarray
    highest: np.ndarray


class _Sums(NamedTuple):
    """Over each piece: the integrals against its own basis and of the magnitude; the extremes."""

    moments: np.ndarray
    amounts: np.ndarray
    lowest: np.ndarray
    highest: np.ndarray


class Patches:
    """Expressions are as for `Tissue.evaluate`, with the support's masks. It is all collective."""

    def __init__(
        self, space: Discretisation, tissue: Tissue, support: Support | None = None
    ) -> None:
        """The support is all cells, unless it is given."""
        self._space, self._tissue, self._given = space, tissue, support
        own = self._support
        self._shape, self._geometry, self._element = own.shape, own.geometry, own.element
        self._rule, self._middle = gauss(own.shape, space.degree + 2), gauss(own.shape, 1)
        self._subdivision = Subdivision(own.shape, own.geometry, own.element)

    @property
    def _support(self) -> Support:
        """The nodes of all cells are too many to keep."""
        return self._given or on_cells(self._space)

    def ranges(self, expression: sympy.Expr) -> dict[sympy.Symbol, tuple[float, float]]:
        """Of its symbols but t, over the support."""
        own = self._support
        masks = dict.fromkeys([*self._tissue.cell_masks, *own.masks], (0.0, 1.0))
        return masks | _ranges(self._tissue, expression, own.nodes, own.cells)

    def missed(self, expression: sympy.Expr) -> tuple[np.ndarray, float]:
        """What to add to the expression's load; and its share of the load of the magnitude."""
        return self.search(expression)[:2]

    def load(self, expression: sympy.Expr) -> np.ndarray:
        """All of it, for a support that no form covers."""
        own, load = self._support, self.search(expression).load
        rows = np.arange(len(own.cells))
        self._add(own, load, rows, self._sums(own, expression, rows, own.nodes, own.rule).moments)
        return load

    def search(self, expression: sympy.Expr) -> Findings:
        own, comm = self._support, self._space.comm
        load, nodes, rows = np.zeros(self._space.size), own.nodes, np.arange(len(own.cells))
        lowest, highest = np.full(len(rows), np.inf), np.full(len(rows), -np.inf)
        chunks = [*self._space.domain.chunks(nodes.shape[1], len(rows))] or [slice(0)]
        parts = (self._bounds(own, expression, rows[chunk], nodes[chunk]) for chunk in chunks)
        low, high, cut = map(np.concatenate, zip(*parts, strict=True))
        sizes = np.maximum(np.abs(low), np.abs(high))
        steep = high > low + _STEEP * largest(comm, sizes[np.isfinite(sizes)], 0)
        suspects = np.flatnonzero(cut | steep)
        count = comm.allreduce(len(suspects))
        budget = _POINTS // (len(self._rule.weights) * max(count, 1))
        if not count or budget < self._subdivision.family:  # over so many, the errors even out
            return Findings(load, 0.0, lowest, highest)

        plain = self._sums(own, expression, suspects, nodes[suspects], own.rule).moments
        owners, none = np.arange(len(suspects)), np.zeros(len(suspects))
        true, amounts, lowest[suspects], highest[suspects] = self._refined(
            own, expression, suspects, owners, nodes[suspects], none, budget, 0
        )
        errors = np.nan_to_num(true - plain, nan=0, posinf=0, neginf=0)
        missed = errors.sum(axis=1)
        others = np.flatnonzero(~(cut | steep) & ~(sizes == 0))
        rest = self._sums(own, expression, others, nodes[others], self._middle).amounts
        total = comm.allreduce(float(np.nansum(amounts) + np.nansum(rest)))
        share = abs(comm.allreduce(float(missed.sum()))) / total if total else 0.0
        kept = cut[suspects] | (np.abs(missed) > _MISSED_OF_CELL * amounts)
        kept |= share > _MISSED_OF_ALL
        self._add(own, load, suspects[kept], errors[kept])
        return Findings(load, share, lowest, highest)

    def _add(self, own: Support, load: np.ndarray, rows: np.ndarray, moments: np.ndarray) -> None:
        np.add.at(load, self._space.dofs[own.cells[rows]], own.in_cells(rows, moments))

    def _refined(
        self,
        own: Support,
        expression: sympy.Expr,
        rows: np.ndarray,
        owners: np.ndarray,
        nodes: np.ndarray,
        settled: np.ndarray,
        budget: int,
        depth: int,
    ) -> _Sums:
        """Of pieces of the support's `rows[owners]`, whose other pieces hold `settled`."""
        sums = self._sums(own, expression, rows[owners], nodes, self._rule)
        low, high, cut = self._bounds(own, expression, rows[owners], nodes)
        family, volumes = self._subdivision.family, self._weights(nodes, self._middle)[:, 0]
        whole = settled + np.bincount(owners, sums.amounts, len(rows))
        allowed = np.where(cut, _DOUBT_AT_JUMP, _DOUBT_IF_SMOOTH) * whole[owners]
        with np.errstate(invalid="ignore"):
            split = ((high - low) * volumes > allowed) | (depth == 0)
        split &= (family * np.bincount(owners[split], minlength=len(rows)) <= budget)[owners]
        if depth < _DEEPEST and split.any():
            settled = settled + np.bincount(owners[~split], sums.amounts[~split], len(rows))
            owners, nodes = owners[split].repeat(family), self._subdivision.children(nodes[split])
            parts = self._refined(own, expression, rows, owners, nodes, settled, budget, depth + 1)
            sums.moments[split] = self._subdivision.joined(parts.moments)
            sums.amounts[split] = parts.amounts.reshape(-1, family).sum(axis=1)
            sums.lowest[split] = parts.lowest.reshape(-1, family).min(axis=1)
            sums.highest[split] = parts.highest.reshape(-1, family).max(axis=1)
        return sums

    def _sums(
        self, own: Support, expression: sympy.Expr, rows: np.ndarray, nodes: np.ndarray, rule: Rule
    ) -> _Sums:
        inside = rule.points + _INSIDE * (self._middle.points - rule.points)
        spots = Spots(shapes.mapped(shapes.basis(self._geometry, inside), nodes), own.cells[rows])
        masks = {symbol: mask[rows] for symbol, mask in own.masks.items()}
        values = values_at(self._tissue, expression, spots, masks)
        weighted = values * self._weights(nodes, rule)
        with np.errstate(invalid="ignore"):
            moments = weighted @ shapes.basis(self._element, rule.points)
        return _Sums(moments, np.abs(weighted).sum(axis=1), values.min(axis=1), values.max(axis=1))

    def _weights(self, nodes: np.ndarray, rule: Rule) -> np.ndarray:
        points = self._middle.points if self._space.domain.affine else rule.points
        gradients = shapes.basis_gradients(self._geometry, points)
        return (rule.weights[:, None] * measures(shapes.mapped_gradients(gradients, nodes)).T).T

    def _bounds(
        self, own: Support, expression: sympy.Expr, rows: np.ndarray, nodes: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Of each piece: the lower and the upper bound, and whether a jump may cross it."""
        masks = {symbol: mask[rows] for symbol, mask in own.masks.items()}
        pieces = Spots(with_bulges(self._geometry, nodes), own.cells[rows])
        boxes = boxes_around(self._tissue, expression, pieces, masks, _INSIDE)
        least, most = (np.broadcast_to(end, len(rows)) for end in bounds(expression, boxes))
        cut = np.zeros(len(rows), bool)
        for condition in switches(expression):
            cut |= np.not_equal(*bounds(condition, boxes))
        return least, most, cut & (least < most)


def with_bulges(geometry: Any, nodes: np.ndarray) -> np.ndarray:
    """The nodes; and for a curved piece more points, since it may bulge out between those."""
    if geometry.degree == 1:
        return nodes
    lattice = shapes.equispaced(geometry.cell_type.name, 2 * geometry.degree).points
    return shapes.mapped(shapes.basis(geometry, lattice), nodes)


def values_at(tissue: Tissue, expression: sympy.Expr, spots: Spots, masks: Masks) -> np.ndarray:
    """As `Tissue.evaluate`, with further masks that have an entry for each row of the spots."""
    values = tissue.at(spots, expression.free_symbols)
    values |= {symbol: mask[spots.cells, None] for symbol, mask in tissue.cell_masks.items()}
    values |= {symbol: mask[:, None] for symbol, mask in masks.items()}
    return np.broadcast_to(evaluate(expression, values), spots.positions.shape[:-1])


def boxes_around(
    tissue: Tissue, expression: sympy.Expr, pieces: Spots, masks: Masks, margin: float
) -> dict[sympy.Symbol, Any]:
    """The bounds of its symbols in each piece, less this share of the piece at its borders."""
    nodes, data = np.ascontiguousarray(pieces.positions.T), tissue.data
    low, high = nodes.min(axis=1), nodes.max(axis=1)
    low, high = low + margin * (high - low), high - margin * (high - low)
    known = {symbol: mask[pieces.cells] for symbol, mask in tissue.cell_masks.items()} | {**masks}
    boxes: dict[sympy.Symbol, Any] = {symbol: (1.0 * mask,) * 2 for symbol, mask in known.items()}
    boxes |= {symbol: data[symbol].bounds(pieces) for symbol in expression.free_symbols & {*data}}
    return boxes | dict(zip(COORDINATES, zip(low, high, strict=True), strict=True))


def ranges_of(
    tissue: Tissue, expression: sympy.Expr, facets: np.ndarray | None
) -> dict[sympy.Symbol, tuple[float, float]]:
    """Of the coordinates and its data: over a mask of facets, or else the mesh. Collective."""
    domain = tissue.domain
    if facets is None:
        cells = np.arange(domain.owned_cells)
        return _ranges(tissue, expression, domain.node_coordinates(cells), cells)
    rows = np.flatnonzero(facets)
    return _ranges(tissue, expression, facet_nodes(domain, rows), domain.facets[rows, 0])


def _ranges(
    tissue: Tissue, expression: sympy.Expr, nodes: np.ndarray, cells: np.ndarray
) -> dict[sympy.Symbol, tuple[float, float]]:
    comm, data = tissue.domain.comm, sorted(expression.free_symbols & {*tissue.data}, key=str)
    with collectively(comm):
        boxes = boxes_around(tissue, expression, Spots(nodes, cells), {}, 0.0)
    return {
        symbol: (-largest(comm, -boxes[symbol][0]), largest(comm, boxes[symbol][1]))
        for symbol in (*COORDINATES, *data)
    }
