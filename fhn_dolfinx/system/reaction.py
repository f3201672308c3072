"""The reaction load F(w) and its derivative: field by field, from the nodes or by quadrature."""

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np
import sympy

from ..case.formula import Formula
from ..kernels.batches import Batches
from ..kernels.loads import Load
from ..space.tissue import Tissue
from .fields import Field
from .nodal import Blocks, NodalKinetics


class Reaction:
    """The load of a nodal field is M times its rate at the nodes."""

    def __init__(
        self, batches: Batches, tissue: Tissue, fields: Sequence[Field], blocks: Blocks
    ) -> None:
        self._batches, self._tissue, self._fields = batches, tissue, fields
        self._nodal = [field for field in fields if field.is_nodal]
        self.at_nodes = NodalKinetics(batches, tissue, fields, blocks)
        self.by_quadrature = self._load([field.rate.expression for field in fields])

    def _load(
        self, expressions: Sequence[sympy.Expr], direction: Sequence[sympy.Symbol] = ()
    ) -> Load | None:
        formulas = {
            field.row: Formula(field.rate.key, expression)
            for field, expression in zip(self._fields, expressions, strict=True)
            if expression != 0 and not field.is_nodal
        }
        symbols = [field.symbol for field in self._fields]
        return Load(self._batches, self._tissue, formulas, symbols, direction) if formulas else None

    @cached_property
    def _slopes_by_quadrature(self) -> Load | None:
        if len(self._nodal) == len(self._fields):
            return None
        direction = sympy.symbols(f"_direction:{len(self._fields)}")
        actions = self._tissue.equations.jacobian() * sympy.Matrix(direction)
        return self._load(list(actions), direction)

    @cached_property
    def _values(self) -> np.ndarray:
        return np.empty((len(self._fields), self._batches.space.size))

    def add(self, out: np.ndarray, scale: float, state: np.ndarray, t: float) -> None:
        self._add(self.by_quadrature, self.at_nodes.add_rates, out, scale, t, state)

    def add_slopes(
        self, out: np.ndarray, scale: float, t: float, state: np.ndarray, direction: np.ndarray
    ) -> None:
        integrated, nodal = self._slopes_by_quadrature, self.at_nodes.add_slopes
        self._add(integrated, nodal, out, scale, t, state, direction)

    def _add(
        self,
        integrated: Load | None,
        add_nodal: Callable[..., None],
        out: np.ndarray,
        scale: float,
        t: float,
        *arrays: np.ndarray,
    ) -> None:
        if integrated:
            integrated.add(out, scale, t, *arrays)
        if any(field.has_mass for field in self._nodal):
            self._values.fill(0)
            add_nodal(self._values, scale, t, *arrays)
            for field in self._nodal:
                values = self._values[field.row]
                if field.solver:
                    field.solver.operator.cells.apply(values, 0.0, values, out[field.row])
                else:
                    out[field.row] += values
        elif self._nodal:
            add_nodal(out, scale, t, *arrays)
