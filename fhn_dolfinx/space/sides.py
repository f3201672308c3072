"""The coefficients of the kinetics at the nodes, where the cells around a node may disagree.

A coefficient never gets a mean, which may be a value that no tissue has. A node takes those of
one of its cells, so that its ODEs are those of that side of a jump. A field that diffuses belongs
to both sides, and gets the mean of their rates, as the weak form has it.
"""

from collections.abc import Mapping, Sequence

import numpy as np
import sympy

from ..case.bounds import is_bounded
from ..case.formula import Formula
from ..formulas.sharing import substituted
from ..geometry.domain import Cells, measures
from ..parallel import collectively
from .discretisation import Discretisation
from .tissue import Tissue

# Smaller relative differences are no jumps: they come from rounding, or from a point's being just
# inside its cell.
_ROUNDING = 1e-6
_SLIVER = 0.2  # A cell that is so much smaller than another at a node has no say there.
_SHARE = sympy.Symbol("_other_share")

type Rows = dict[sympy.Symbol, np.ndarray]


class Sides:
    """`rows` has the coefficients, and all else that `of_both` makes a rate need. Collective."""

    def __init__(
        self, space: Discretisation, tissue: Tissue, formulas: Mapping[sympy.Symbol, Formula]
    ) -> None:
        self._space, self._tissue, domain = space, tissue, space.domain
        self.rows: Rows = {}
        self._others: Rows = {}
        jumping, at_jump = {}, np.zeros(space.size, bool)
        for symbol, formula in formulas.items():
            nodes, values = space.dofs[: domain.owned_cells], self._values(formula, slice(None))
            low, high = self._least(nodes, values), -self._least(nodes, -values)
            self.rows[symbol], jumps = low, high - low > _ROUNDING * np.maximum(high, -low)
            if space.comm.allreduce(int(jumps.any())):
                jumping[symbol], at_jump = formula, at_jump | jumps
        if jumping:
            self._choose(jumping, at_jump)

    def of_both(self, rate: sympy.Expr) -> sympy.Expr:
        """The mean of a rate over the two sides of a jump."""
        used = sorted(rate.free_symbols & self._others.keys(), key=str)
        if not used:
            return rate
        others = {symbol: sympy.Symbol(f"{symbol}_other") for symbol in used}
        self.rows |= {others[symbol]: self._others[symbol] for symbol in used}
        self.rows[_SHARE] = self._share
        return (1 - _SHARE) * rate + _SHARE * substituted(rate, others)

    def _values(self, formula: Formula, cells: Cells) -> np.ndarray:
        """(cells, nodes), of some of the owned cells."""
        tissue, domain, points = self._tissue, self._space.domain, self._space.element.points
        if not is_bounded(tissue.equations, formula, domain.bounding_box):  # as 1/x is, on a face
            points = domain.just_inside(points)
        numbers = np.arange(domain.owned_cells)[cells]
        values = np.empty((len(numbers), len(points)))
        with collectively(domain.comm):
            for part in domain.chunks(len(points), len(numbers)):
                values[part] = formula.values(tissue.sided_values(points, numbers[part], formula))
        return values

    def _least(self, nodes: np.ndarray, values: np.ndarray) -> np.ndarray:
        least = np.full(self._space.size, np.inf)
        np.minimum.at(least, nodes.ravel(), values.ravel())
        return self._space.halo.least(least)

    def _choose(self, formulas: Mapping[sympy.Symbol, Formula], at_jump: np.ndarray) -> None:
        """Give each node at a jump the values a of one cell, b of another, and a share θ.

        a is the latest region's, and of those the nearest to the cells' weighted mean. b and θ
        bring (1 − θ) a + θ b nearest to that mean. Arrays run over pairs of such a node and a cell.
        """
        space, domain = self._space, self._space.domain
        cells = np.flatnonzero(at_jump[space.dofs[: domain.owned_cells]].any(axis=1))
        pairs = at_jump[space.dofs[cells]]
        nodes, owners = space.dofs[cells][pairs], cells[np.nonzero(pairs)[0]]
        values = np.array([self._values(formula, cells)[pairs] for formula in formulas.values()])
        weights = measures(domain.jacobians(space.element.points, cells))[pairs]

        def summed(rows: np.ndarray) -> np.ndarray:
            sums = (np.bincount(nodes, row, space.size).astype(float) for row in rows)
            return np.array(list(map(space.halo.combine, sums)))

        def first_by(*keys: np.ndarray) -> np.ndarray:
            """A mask of the one pair of each node that has the least keys, in their order."""
            chosen = np.ones(len(nodes), bool)
            for key in (*keys, domain.cell_numbers[owners]):
                key = np.where(chosen, np.rint(key / _ROUNDING), np.inf)
                chosen = key == self._least(nodes, key)[nodes]
            return chosen

        sizes = np.array([-self._least(nodes, -np.abs(row))[nodes] for row in values])
        scaled = values / np.where(sizes > 0, sizes, 1)
        gaps = scaled - summed(weights * scaled)[:, nodes] / summed(weights[None])[:, nodes]
        is_sliver = weights < _SLIVER * -self._least(nodes, -weights)[nodes]
        regions: Sequence[np.ndarray] = [~mask[owners] for mask in self._tissue.region_cells]
        own = first_by(is_sliver, *reversed(regions), (gaps**2).sum(axis=0))
        start = summed(gaps * own)[:, nodes]
        ways = gaps - start
        shares = (-(start * ways).sum(axis=0) / ((ways**2).sum(axis=0) + _ROUNDING**4)).clip(0, 1)
        other = first_by(np.linalg.norm(start + shares * ways, axis=0))
        self._share = summed((shares * other)[None])[0]
        for symbol, first, second in zip(
            formulas, summed(values * own), summed(values * other), strict=True
        ):
            self._others[symbol] = np.where(at_jump, second, self.rows[symbol])
            self.rows[symbol] = np.where(at_jump, first, self.rows[symbol])
