"""The operations that a formula may hold, and their translation to NumPy, UFL or C.

Conditions are numbers, 0 or 1. SymPy's own booleans and `Piecewise` simplify themselves when they
are built, which takes exponential time on nested input.
"""

import functools
import operator
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import sympy

X, Y, Z, T = sympy.symbols("x y z t")
COORDINATES = (X, Y, Z)


class _Flat(sympy.Function):
    """Constant wherever it is continuous."""

    def _eval_derivative(self, symbol: sympy.Symbol) -> sympy.Expr:
        return sympy.S.Zero


class Less(_Flat):
    nargs = 2


class Equal(_Flat):
    nargs = 2


class Floor(_Flat):
    nargs = 1


class Where(sympy.Function):
    nargs = 3

    def _eval_derivative(self, symbol: sympy.Symbol) -> sympy.Expr:
        condition, *branches = self.args
        first, second = (branch.diff(symbol) for branch in branches)
        return first if first == second else Where(condition, first, second)


class Minimum(sympy.Function):
    nargs = 2

    def _eval_derivative(self, symbol: sympy.Symbol) -> sympy.Expr:
        return Where(Less(*self.args), *self.args).diff(symbol)


class Absolute(sympy.Function):
    nargs = 1

    def fdiff(self, argindex: int = 1) -> sympy.Expr:
        return Less(0, self.args[0]) - Less(self.args[0], 0)


# These go by the same name in SymPy and in C.
SMOOTH_FUNCTIONS = (
    *("exp", "log", "sin", "cos", "tan", "asin", "acos", "atan", "atan2"),
    *("sinh", "cosh", "tanh", "erf"),
)

type Operations = Mapping[str, Callable[..., Any]]


def translate(
    expression: sympy.Expr,
    symbols: Callable[[sympy.Symbol], Any],
    operations: Operations,
    known: dict[sympy.Expr, Any] | None = None,
) -> Any:
    """Rebuild an expression from other operations, visiting each shared part once."""
    known = {} if known is None else known
    if expression not in known:
        if expression.is_Symbol:
            result = symbols(expression)
        elif expression.is_Atom:
            result = operations["number"](float(expression) if expression.is_real else np.nan)
        elif expression.is_Pow and expression.exp.is_Integer:
            base = translate(expression.base, symbols, operations, known)
            result = operations["integer_power"](base, int(expression.exp))
        else:
            parts = [translate(part, symbols, operations, known) for part in expression.args]
            operation = operations[type(expression).__name__]
            chained = expression.is_Add or expression.is_Mul
            result = functools.reduce(operation, parts) if chained else operation(*parts)
        known[expression] = result
    return known[expression]


def _erf(values: np.ndarray) -> np.ndarray:
    from scipy.special import erf  # slow to load, and rarely needed

    return erf(values)


_NUMPY: Operations = {
    **{name: getattr(np, name, _erf) for name in SMOOTH_FUNCTIONS},
    "number": np.float64,
    "integer_power": operator.pow,
    "Add": operator.add,
    "Mul": operator.mul,
    "Pow": np.power,
    "Less": lambda a, b: np.less(a, b).astype(float),
    "Equal": lambda a, b: np.equal(a, b).astype(float),
    "Floor": np.floor,
    "Where": lambda condition, a, b: np.where(condition != 0, a, b),
    "Minimum": np.minimum,
    "Absolute": np.abs,
}


def evaluate(expression: sympy.Expr, values: Mapping[sympy.Symbol, Any]) -> np.ndarray:
    """The value of an expression, broadcast over the arrays of the symbols that it holds."""
    with np.errstate(all="ignore"):
        result = translate(expression, lambda symbol: np.asarray(values[symbol], float), _NUMPY)
    return np.asarray(result, float)


def at_points(points: np.ndarray) -> dict[sympy.Symbol, Any]:
    """Values of x, y and z at points of shape (..., 3)."""
    return {symbol: points[..., axis] for axis, symbol in enumerate(COORDINATES)}


def has_jumps(expression: sympy.Expr) -> bool:
    return bool(expression.atoms(_Flat))
