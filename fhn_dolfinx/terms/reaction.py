"""The kinetics by quadrature: (f(w), z). Any other field's rate is evaluated at the nodes."""

import sympy
import ufl

from ..case.formula import Formula
from ..formulas.symbolic import has_jumps
from ..kernels.batches import Batches
from ..kernels.loads import CompiledLoad
from ..space.form_context import Fields, FormContext
from .term import Term, Treatment


def terms_of(context: FormContext) -> list[Term]:
    fields = [name for name in context.rows if _needs_quadrature(context, name)]
    return [Reaction(context, *fields)] if fields else []


def _needs_quadrature(context: FormContext, field: str) -> bool:
    rate, settings = context.equations.reaction[field].expression, context.settings
    if rate == 0 or settings.reaction == "implicit":
        return rate != 0
    if settings.has_nodal_reaction:
        return False
    if has_jumps(rate) or rate.free_symbols & context.tissue.varying:
        return True
    # The integral of an affine rate is just M times its values at the nodes, if none is fixed.
    symbols = set(context.equations.fields.values())
    is_affine = not any(rate.diff(symbol).free_symbols & symbols for symbol in symbols)
    return not is_affine or bool(context.boundary[field]["value"])


class Reaction(Term):
    def __init__(self, context: FormContext, *fields: str) -> None:
        super().__init__(context, *fields)
        self._rates, self._symbols = context.equations.reaction, context.equations.fields
        if context.settings.reaction == "implicit":
            self.treatment = Treatment.NEWTON

    def form(self, field: str, w: Fields, z: ufl.Argument) -> ufl.Form:
        return self.context.in_cells(self._rates[field]) * z * self.context.dx

    def slope(
        self, field: str, other: str, w: Fields, z: ufl.Argument, trial: ufl.Argument
    ) -> ufl.Form | None:
        """By SymPy, since UFL's derivative of a steep tanh overflows."""
        rows = self.context.rows
        if (slope := self.context.equations.jacobian().get((rows[field], rows[other]))) is None:
            return None
        formula = Formula(self._rates[field].key, slope)
        return self.context.in_cells(formula) * trial * z * self.context.dx

    def kernel(self, batches: Batches) -> CompiledLoad:
        rates = {self.context.rows[field]: self._rates[field] for field in self.fields}
        return CompiledLoad(batches, self.context.tissue, rates, list(self._symbols.values()))

    def slope_kernel(self, batches: Batches) -> CompiledLoad:
        context, direction = self.context, sympy.symbols(f"_direction:{len(self._symbols)}")
        products = [sympy.S.Zero] * len(direction)
        for (row, column), slope in context.equations.jacobian().items():
            products[row] += slope * direction[column]
        rows = {context.rows[field]: self._rates[field].key for field in self.fields}
        rates = {row: Formula(key, products[row]) for row, key in rows.items()}
        return CompiledLoad(batches, context.tissue, rates, list(self._symbols.values()), direction)
