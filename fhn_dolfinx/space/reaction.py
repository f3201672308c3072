"""The reaction load F(w), or its derivative: row by row, from the nodes or by quadrature."""

from collections.abc import Collection, Mapping, Sequence

import numpy as np
import sympy

from ..case.equations import Term
from .batches import Batches
from .loads import Load
from .operators import CellOperator
from .tissue import Tissue


class Reaction:
    """The load of a `nodal` row is M times its rate at the nodes.

    A row without an entry in `masses` has the identity for M. `second` is as for `Load`.
    """

    def __init__(
        self,
        batches: Batches,
        tissue: Tissue,
        rates: Sequence[Term],
        nodal: Collection[int],
        masses: Mapping[int, CellOperator],
        second: Sequence[sympy.Symbol] = (),
    ) -> None:
        def load(pointwise: bool) -> Load | None:
            own = {
                row: term
                for row, term in enumerate(rates)
                if term.expression != 0 and (row in nodal) == pointwise
            }
            fields = list(tissue.equations.fields.values())
            return Load(batches, tissue, own, fields, second, pointwise=pointwise) if own else None

        self.at_nodes, self.by_quadrature = load(pointwise=True), load(pointwise=False)
        self._masses = {row: masses.get(row) for row in nodal}
        self._rates = np.zeros((len(rates), batches.space.size))

    def add(self, out: np.ndarray, scale: float, t: float, *arrays: np.ndarray) -> None:
        if self.by_quadrature:
            self.by_quadrature.add(out, scale, t, *arrays)
        if self.at_nodes and not any(self._masses.values()):
            self.at_nodes.add(out, scale, t, *arrays)
        elif self.at_nodes:
            self._rates.fill(0)
            self.at_nodes.add(self._rates, scale, t, *arrays)
            for row, mass in self._masses.items():
                if mass:
                    mass.apply(self._rates[row], 0.0, self._rates[row], out[row])
                else:
                    out[row] += self._rates[row]
