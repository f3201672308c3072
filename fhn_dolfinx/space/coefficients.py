"""The parts of a formula that depend on space alone. They are evaluated once, and tabulated."""

import sympy

from ..case.formula import Formula
from ..formulas.jumps import is_piecewise_constant
from ..formulas.sharing import operands, rebuilt
from ..formulas.symbolic import Where
from .tissue import Tissue


class Coefficients:
    """`apply` replaces each such part by a symbol, and `formulas` says what the symbols are."""

    def __init__(self, tissue: Tissue) -> None:
        self._varying, self._static = tissue.varying, tissue.varying | tissue.constants.keys()
        self._symbols: dict[sympy.Expr, sympy.Symbol] = {}
        self._visited: dict[tuple[sympy.Expr, bool], sympy.Expr] = {}
        self.formulas: dict[sympy.Symbol, Formula] = {}

    def apply(self, formula: Formula) -> sympy.Expr:
        return self._visit(formula.key, formula.expression, guarded=False)

    def _coefficient(self, key: str, part: sympy.Expr) -> sympy.Expr:
        if not part.free_symbols & self._varying:
            return part
        if part not in self._symbols:
            self._symbols[part] = sympy.Symbol(f"_coefficient{len(self._symbols)}")
            self.formulas[self._symbols[part]] = Formula(key, part)
        return self._symbols[part]

    def _visit(self, key: str, part: sympy.Expr, guarded: bool) -> sympy.Expr:
        if (part, guarded) not in self._visited:
            self._visited[part, guarded] = self._hoisted(key, part, guarded)
        return self._visited[part, guarded]

    def _hoisted(self, key: str, part: sympy.Expr, guarded: bool) -> sympy.Expr:
        if not part.free_symbols & self._varying:
            return part
        # A branch may be NaN where it is not taken, so it is not checked on its own.
        is_static = part.free_symbols <= self._static
        if part.is_Symbol or (is_static and (not guarded or is_piecewise_constant(part))):
            return self._coefficient(key, part)
        guarded = guarded or isinstance(part, Where)
        if (part.is_Add or part.is_Mul) and not guarded:
            static = [a for a in part.args if a.free_symbols <= self._static]
            others = [self._visit(key, a, guarded) for a in part.args if a not in static]
            return part.func(self._coefficient(key, part.func(*static)), *others)
        return rebuilt(part, [self._visit(key, a, guarded) for a in operands(part)])
