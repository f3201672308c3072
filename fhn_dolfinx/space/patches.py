"""What the collocation rule misses of data that changes within a cell, such as a small patch.

Interval arithmetic finds the cells in which something may hide between the points. Those are cut
into ever smaller pieces, and the data's moments are summed up from the pieces.
"""

import functools
from typing import Any

import numpy as np
import sympy

from ..data.datum import Spots
from ..formulas.intervals import bounds
from ..formulas.symbolic import COORDINATES, switches
from ..geometry import shapes
from ..geometry.domain import measures
from ..geometry.refinement import children
from ..parallel import largest
from .collocation import Rule, gauss
from .discretisation import Discretisation
from .tissue import Tissue

_STEEP = 0.25  # of the data's peak: a change within one cell that is worth a closer look
# Shares of a cell's amount that a piece may leave in doubt. On smooth data, the bound is far off.
_DOUBT_AT_JUMP, _DOUBT_IF_SMOOTH = 1e-6, 1e-2
_POINTS = 400_000  # at the finest level, in all cells together: about a tenth of a second
_DEEPEST = 40
# Smooth data keeps the collocation rule, unless that misses this much of all, or of one cell.
_MISSED_OF_ALL, _MISSED_OF_CELL = 2e-3, 0.3


class Patches:
    """Expressions are as for `Tissue.evaluate`. All methods are collective."""

    def __init__(self, space: Discretisation, tissue: Tissue) -> None:
        self._space, self._domain, self._tissue = space, space.domain, tissue
        self._rule = gauss(space.domain.shape, space.degree + 2)
        linear = shapes.equispaced(space.domain.shape, 1)
        self._from_parent, self._to_parent = (
            np.array(
                [
                    shapes.basis(element, shapes.basis(linear, element.points) @ corners)
                    for corners in children(space.domain.shape)
                ]
            )
            for element in (space.domain.element, space.element)
        )

    def missed(self, expression: sympy.Expr) -> tuple[np.ndarray, float]:
        """What to add to the expression's load; and its share of the load of the magnitude."""
        space, domain, comm = self._space, self._domain, self._space.comm
        load, cells = np.zeros(space.size), np.arange(domain.owned_cells)
        nodes = domain.node_coordinates(cells)
        low, high, cut = self._bounds(expression, cells, nodes)
        sizes = np.maximum(np.abs(low), np.abs(high))
        steep = high > low + _STEEP * largest(comm, sizes[np.isfinite(sizes)], 0)
        suspects = np.flatnonzero(cut | steep)
        count = comm.allreduce(len(suspects))
        budget = _POINTS // (len(self._rule.weights) * max(count, 1))
        if not count or budget < len(self._to_parent):  # over so many cells, the errors even out
            return load, 0.0

        plain, _ = self._moments(expression, suspects, nodes[suspects], space.rule)
        owners, none = np.arange(len(suspects)), np.zeros(len(suspects))
        true, amounts = self._refined(
            expression, suspects, owners, nodes[suspects], none, budget, 0
        )
        errors = np.nan_to_num(true - plain, nan=0, posinf=0, neginf=0)
        missed = errors.sum(axis=1)
        others = np.flatnonzero(~(cut | steep) & ~(sizes == 0))
        rest = self._moments(expression, others, nodes[others], gauss(domain.shape, 1))[1]
        total = comm.allreduce(float(np.nansum(amounts) + np.nansum(rest)))
        share = abs(comm.allreduce(float(missed.sum()))) / total if total else 0.0
        kept = cut[suspects] | (np.abs(missed) > _MISSED_OF_CELL * amounts)
        kept |= share > _MISSED_OF_ALL
        np.add.at(load, space.dofs[suspects[kept]], errors[kept])
        return load, share

    def _refined(
        self,
        expression: sympy.Expr,
        cells: np.ndarray,
        owners: np.ndarray,
        nodes: np.ndarray,
        settled: np.ndarray,
        budget: int,
        depth: int,
    ) -> tuple[np.ndarray, np.ndarray]:
        """`_moments` of pieces of the cells `cells[owners]`, whose other pieces hold `settled`."""
        moments, amounts = self._moments(expression, cells[owners], nodes, self._rule)
        low, high, cut = self._bounds(expression, cells[owners], nodes)
        domain, family = self._domain, len(self._to_parent)
        volumes = self._weights(nodes, gauss(domain.shape, 1))[:, 0]
        whole = settled + np.bincount(owners, amounts, len(cells))
        allowed = np.where(cut, _DOUBT_AT_JUMP, _DOUBT_IF_SMOOTH) * whole[owners]
        with np.errstate(invalid="ignore"):
            split = ((high - low) * volumes > allowed) | (depth == 0)
        split &= (family * np.bincount(owners[split], minlength=len(cells)) <= budget)[owners]
        if depth < _DEEPEST and split.any():
            settled = settled + np.bincount(owners[~split], amounts[~split], len(cells))
            pieces = (self._from_parent @ nodes[split, None]).reshape(-1, *nodes.shape[1:])
            parts, sizes = self._refined(
                expression, cells, owners[split].repeat(family), pieces, settled, budget, depth + 1
            )
            moments[split] = parts.reshape(split.sum(), -1) @ np.concatenate(self._to_parent)
            amounts[split] = sizes.reshape(-1, family).sum(axis=1)
        return moments, amounts

    def _moments(
        self, expression: sympy.Expr, cells: np.ndarray, nodes: np.ndarray, rule: Rule
    ) -> tuple[np.ndarray, np.ndarray]:
        """Over each piece, the integrals against its own basis, and that of the magnitude."""
        domain = self._domain
        inside = domain.just_inside(rule.points)
        points = nodes[:, :1] + shapes.basis(domain.element, inside) @ (nodes - nodes[:, :1])
        weighted = self._tissue.evaluate(expression, Spots(points, cells)) * self._weights(
            nodes, rule
        )
        with np.errstate(invalid="ignore"):
            moments = weighted @ shapes.basis(self._space.element, rule.points)
        return moments, np.abs(weighted).sum(axis=1)

    def _weights(self, nodes: np.ndarray, rule: Rule) -> np.ndarray:
        domain = self._domain
        points = domain.centre if domain.affine else rule.points
        return rule.weights * measures(domain.jacobians_of(nodes, points))

    def _bounds(
        self, expression: sympy.Expr, cells: np.ndarray, nodes: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Of each piece: the lower and the upper bound, and whether a jump may cross it."""
        low, high = (functools.reduce(f, nodes.swapaxes(0, 1)) for f in (np.minimum, np.maximum))
        margin = 1e-9 * (high - low)  # a jump along a facet does not cross the cell
        masks, data = self._tissue.cell_masks, self._tissue.data
        boxes: dict[sympy.Symbol, Any] = {s: (1.0 * m[cells],) * 2 for s, m in masks.items()}
        boxes |= {s: data[s].bounds(Spots(nodes, cells)) for s in expression.free_symbols & {*data}}
        boxes |= zip(
            COORDINATES, zip((low + margin).T, (high - margin).T, strict=True), strict=True
        )
        least, most = (np.broadcast_to(end, len(cells)) for end in bounds(expression, boxes))
        cut = np.zeros(len(cells), bool)
        for condition in switches(expression):
            cut |= np.not_equal(*bounds(condition, boxes))
        return least, most, cut & (least < most)
