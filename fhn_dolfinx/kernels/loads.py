"""Loads by quadrature, compiled from symbolic rates: the reaction, its slope, and the sources."""

from collections.abc import Mapping, Sequence

import numpy as np
import sympy

from ..case.formula import Formula
from ..formulas.program import Program
from ..formulas.sharing import operands, rebuilt
from ..formulas.symbolic import T, Where
from ..space.tissue import Tissue
from .batches import Batches
from .c_text import CFunctions, c_table
from .compiler import addresses, c_function, kernel_source


class Load:
    """Adds scale × (rate, z) to the row of each rate.

    `first` and `second` name the rows of the two arrays that a call passes. `masks` are further
    coefficients at the collocation points, and `switches` further constants, set by `switch`.
    """

    def __init__(
        self,
        batches: Batches,
        tissue: Tissue,
        rates: Mapping[int, Formula],
        first: Sequence[sympy.Symbol] = (),
        second: Sequence[sympy.Symbol] = (),
        *,
        masks: Mapping[sympy.Symbol, np.ndarray] | None = None,
        switches: Sequence[sympy.Symbol] = (),
    ) -> None:
        self._batches, self._size = batches.count, batches.space.size
        points = batches.space.rule.points
        hoisting = Hoisting(tissue)
        expressions = {row: hoisting.apply(formula) for row, formula in rates.items()}
        used = set().union(*(expression.free_symbols for expression in expressions.values()))
        coefficients = {
            s: tissue.sample(formula, points) for s, formula in hoisting.formulas.items()
        }
        coefficients |= {symbol: mask for symbol, mask in (masks or {}).items() if symbol in used}
        table = np.empty((tissue.domain.local_cells, len(coefficients), len(points)))
        for index, values in enumerate(coefficients.values()):
            table[:, index] = values

        self._changing = np.zeros(1 + len(switches))
        inputs = [(row, s) for group in (first, second) for row, s in enumerate(group) if s in used]
        symbols = [*(symbol for _, symbol in inputs), *coefficients, T, *switches]
        program = Program(tissue.constants)
        functions, outputs = CFunctions(program), list(map(program.of, expressions.values()))
        code = [
            kernel_source("formulas.h"),
            c_table("input_rows", [row for row, _ in inputs]),
            c_table("output_rows", list(expressions)),
            functions.write("rates", list(map(program.input, symbols)), outputs),
        ]
        self._constants = functions.constants(tissue.constants)
        sizes = {
            "INPUTS": len(inputs),
            "FIRST_INPUTS": len(used.intersection(first)),
            "OUTPUTS": len(expressions),
            "COEFFICIENTS": len(coefficients),
            "CHANGING": len(self._changing),
        }
        arrays = {
            "coefficients": batches.batched(table, padding=None),
            # Many fields at many points would not fit on the stack.
            "work": np.empty((len(inputs) + len(expressions), len(points), batches.lanes)),
        }
        self._kernel = batches.kernel(sizes, arrays, "\n".join([*code, kernel_source("load.c")]))
        self._load = c_function(self._kernel.library, "load", "plldppppp")

    def switch(self, states: Sequence[bool]) -> None:
        self._changing[1:] = states

    def add(self, out: np.ndarray, scale: float, t: float, *arrays: np.ndarray) -> None:
        self._changing[0] = t
        first, second = [*arrays, None, None][:2]
        pointers = addresses(self._constants, self._changing, first, second, out)
        self._load(self._kernel.data, self._batches, self._size, scale, *pointers)


class Hoisting:
    """Replaces each part that depends on space alone by a coefficient, evaluated once."""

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
        if part.is_Symbol or (part.free_symbols <= self._static and not guarded):
            return self._coefficient(key, part)
        # A branch may be NaN where it is not taken, so it is not checked on its own.
        guarded = guarded or isinstance(part, Where)
        if (part.is_Add or part.is_Mul) and not guarded:
            static = [a for a in part.args if a.free_symbols <= self._static]
            others = [self._visit(key, a, guarded) for a in part.args if a not in static]
            return part.func(self._coefficient(key, part.func(*static)), *others)
        return rebuilt(part, [self._visit(key, a, guarded) for a in operands(part)])
