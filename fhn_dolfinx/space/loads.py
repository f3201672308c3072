"""Loads compiled from symbolic rates: the reaction, its derivative, and the sources."""

import math
from collections.abc import Callable, Mapping, Sequence

import numpy as np
import sympy

from ..case.equations import Term
from ..case.symbolic import SMOOTH_FUNCTIONS, T, translate
from .batches import Batches
from .compiler import c_function
from .tissue import Tissue

_C = {
    **{name: name + "({})" for name in SMOOTH_FUNCTIONS},
    "atan2": "atan2({}, {})",
    "integer_power": "integer_power({}, {})",
    "Add": "{} + {}",
    "Mul": "{} * {}",
    "Pow": "pow({}, {})",
    "Less": "{} < {} ? 1.0 : 0.0",
    "Equal": "{} == {} ? 1.0 : 0.0",
    "Floor": "floor({})",
    "Where": "{} != 0 ? {} : {}",
    "Minimum": "{0} < {1} ? {0} : {1}",
    "Absolute": "fabs({})",
}


class Load:
    """Adds scale × (rate, z) to the row of each rate; if `pointwise`, scale × rate at the nodes.

    `first` and `second` name the rows of the two arrays that a call passes. `masks` are further
    coefficients at the collocation points, and `switches` further constants, set by `switch`.
    """

    def __init__(
        self,
        batches: Batches,
        tissue: Tissue,
        rates: Mapping[int, Term],
        first: Sequence[sympy.Symbol] = (),
        second: Sequence[sympy.Symbol] = (),
        *,
        pointwise: bool = False,
        masks: Mapping[sympy.Symbol, np.ndarray] | None = None,
        switches: Sequence[sympy.Symbol] = (),
    ) -> None:
        self._batches, self._size = batches.count, batches.space.size
        points = batches.space.rule.points
        hoisting = _Hoisting(tissue)
        expressions = {row: hoisting.apply(term) for row, term in rates.items()}
        used = set().union(*(expression.free_symbols for expression in expressions.values()))
        coefficients = {s: tissue.sample(term, points) for s, term in hoisting.terms.items()}
        coefficients |= {symbol: mask for symbol, mask in (masks or {}).items() if symbol in used}
        table = np.empty((tissue.domain.local_cells, len(coefficients), len(points)))
        for index, values in enumerate(coefficients.values()):
            table[:, index] = values

        constants = {T: 0.0, **dict.fromkeys(switches, 0.0), **tissue.constants}
        self._constants = np.array(list(constants.values()))
        inputs = [(row, s) for group in (first, second) for row, s in enumerate(group) if s in used]
        # No name that a user chose reaches the C text.
        names = {symbol: f"INPUT({k})" for k, (_, symbol) in enumerate(inputs)}
        names |= {symbol: f"CONSTANT({k})" for k, symbol in enumerate(constants)}
        names |= {symbol: f"COEFFICIENT({k})" for k, symbol in enumerate(coefficients)}
        code = [
            f"static const int input_rows[] = {{{''.join(f'{row}, ' for row, _ in inputs)}0}};",
            f"static const int output_rows[] = {{{', '.join(map(str, expressions))}}};",
            "#define RATES " + " \\\n  ".join(_statements(list(expressions.values()), names)),
        ]
        sizes = {
            "POINTWISE": pointwise,
            "INPUTS": len(inputs),
            "FIRST_INPUTS": len(used.intersection(first)),
            "OUTPUTS": len(expressions),
            "COEFFICIENTS": len(coefficients),
        }
        arrays = {"coefficients": batches.batched(table, padding=None)}
        self._kernel = batches.kernel("load.c", sizes, arrays, "\n".join(code))
        self._load = c_function(self._kernel.library, "load", "plldpppp")

    def switch(self, states: Sequence[bool]) -> None:
        self._constants[1 : 1 + len(states)] = states

    def add(self, out: np.ndarray, scale: float, t: float, *arrays: np.ndarray) -> None:
        self._constants[0] = t
        first, second = [*(array.ctypes.data for array in arrays), 0, 0][:2]
        self._load(
            *(self._kernel.data, self._batches, self._size, scale, self._constants.ctypes.data),
            *(first, second, out.ctypes.data),
        )


class _Hoisting:
    """Replaces each part that depends on space alone by a coefficient, evaluated once."""

    def __init__(self, tissue: Tissue) -> None:
        self._varying, self._static = tissue.varying, tissue.varying | tissue.constants.keys()
        self._symbols: dict[sympy.Expr, sympy.Symbol] = {}
        self.terms: dict[sympy.Symbol, Term] = {}

    def apply(self, term: Term) -> sympy.Expr:
        def coefficient(part: sympy.Expr) -> sympy.Expr:
            if not part.free_symbols & self._varying:
                return part
            if part not in self._symbols:
                self._symbols[part] = sympy.Symbol(f"_coefficient{len(self._symbols)}")
                self.terms[self._symbols[part]] = Term(term.key, part)
            return self._symbols[part]

        def visit(part: sympy.Expr, guarded: bool) -> sympy.Expr:
            if not part.free_symbols & self._varying:
                return part
            if part.is_Symbol or (part.free_symbols <= self._static and not guarded):
                return coefficient(part)
            # A branch may be NaN where it is not taken, so it is not checked on its own.
            guarded = guarded or type(part).__name__ == "Where"
            static = [a for a in part.args if a.free_symbols <= self._static]
            if (part.is_Add or part.is_Mul) and not guarded:
                others = (visit(a, guarded) for a in part.args if a not in static)
                return part.func(coefficient(part.func(*static)), *others)
            return part.func(*(visit(argument, guarded) for argument in part.args))

        return visit(term.expression, guarded=False)


def _statements(expressions: list[sympy.Expr], names: Mapping[sympy.Symbol, str]) -> list[str]:
    statements: list[str] = []

    def writer(template: str) -> Callable[..., str]:
        def write(*operands: object) -> str:
            statements.append(f"const double v{len(statements)} = {template.format(*operands)};")
            return f"v{len(statements) - 1}"

        return write

    def number(value: float) -> str:
        return f"({value!r})" if math.isfinite(value) else "NAN"

    operations = {name: writer(template) for name, template in _C.items()} | {"number": number}
    known: dict[sympy.Expr, str] = {}
    results = [translate(part, names.__getitem__, operations, known) for part in expressions]
    return statements + [f"OUTPUT({k}, {result});" for k, result in enumerate(results)]
