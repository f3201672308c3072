"""Formulas as C functions. No name that a user chose reaches the text."""

import math
from collections.abc import Callable, Sequence

import sympy

from ..formulas.symbolic import SMOOTH_FUNCTIONS, translate

_C = {
    **{name: name + "({})" for name in SMOOTH_FUNCTIONS},
    "atan2": "atan2({}, {})",
    "integer_power": "__builtin_powi({}, {})",
    "Add": "{} + {}",
    "Mul": "{} * {}",
    "Pow": "pow({}, {})",
    "Root": "sqrt({})",
    "Less": "{} < {} ? 1.0 : 0.0",
    "Equal": "{} == {} ? 1.0 : 0.0",
    "Floor": "floor({})",
    "Where": "{} != 0 ? {} : {}",
    "Minimum": "{1} < {0} ? {1} : {0}",
    "Absolute": "fabs({})",
}


def c_formulas(
    name: str,
    expressions: Sequence[sympy.Expr],
    inputs: Sequence[sympy.Symbol],
    constants: Sequence[sympy.Symbol],
) -> str:
    """A function (in, constants, out) of three arrays. It follows the text of `formulas.h`."""
    names = {symbol: f"constants[{k}]" for k, symbol in enumerate(constants)}
    names |= {symbol: f"in[{k}]" for k, symbol in enumerate(inputs)}
    lines: list[str] = []

    def writer(template: str) -> Callable[..., str]:
        def write(*operands: object) -> str:
            lines.append(f"const double v{len(lines)} = {template.format(*operands)};")
            return f"v{len(lines) - 1}"

        return write

    def number(value: float) -> str:
        return f"({value!r})" if math.isfinite(value) else "NAN"

    operations = {key: writer(template) for key, template in _C.items()} | {"number": number}
    known: dict[sympy.Expr, str] = {}
    results = [translate(part, names.__getitem__, operations, known) for part in expressions]
    lines += [f"out[{k}] = {result};" for k, result in enumerate(results)]
    return "\n  ".join([f"FORMULAS({name}) {{", *lines]) + "\n}"


def c_table(name: str, values: Sequence[int]) -> str:
    """It ends in a spare 0, since C has no empty arrays."""
    return f"static const int {name}[] = {{{''.join(f'{int(x)}, ' for x in values)}0}};"
