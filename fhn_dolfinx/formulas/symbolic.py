"""The operations that a formula may hold, and their translation to NumPy, UFL or C.

Conditions are numbers, 0 or 1. SymPy's own booleans and `Piecewise` simplify themselves when they
are built, which takes exponential time on nested input.
"""

import functools
import math
import operator
from collections.abc import Callable, Collection, Generator, Mapping
from typing import Any

import numpy as np
import sympy

from .sharing import Shared, operands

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
        return first if first == second else self.func(condition, first, second)


class Patched(Where):
    """A `Where` of our own, which mends single points and so makes no jump."""


class Minimum(sympy.Function):
    nargs = 2

    def _eval_derivative(self, symbol: sympy.Symbol) -> sympy.Expr:
        first, second = self.args
        return Where(Less(second, first), second, first).diff(symbol)


class Absolute(sympy.Function):
    nargs = 1

    def fdiff(self, argindex: int = 1) -> sympy.Expr:
        return Less(0, self.args[0]) - Less(self.args[0], 0)


class Power(sympy.Function):
    """With any exponent but a small integer. At a base of 0, where guards hold it, it is flat."""

    nargs = 2

    def fdiff(self, argindex: int = 1) -> sympy.Expr:
        base, exponent = self.args
        if argindex == 2:
            return Patched(Equal(base, 0), 0, self * Log(base))
        return Patched(Equal(base, 0), Equal(exponent, 1), exponent * Power(base, exponent - 1))


class Root(sympy.Function):
    """The square root: a `Power` that processors have an instruction for."""

    nargs = 1

    def fdiff(self, argindex: int = 1) -> sympy.Expr:
        return Patched(Equal(self.args[0], 0), 0, 1 / (2 * self))


class Smooth(sympy.Function):
    """SymPy's own rewrite themselves: exp(x − 800) becomes 0 × exp(x), and nesting takes ages."""

    def fdiff(self, argindex: int = 1) -> sympy.Expr:
        return _SLOPES[type(self).__name__](self, *self.args)[argindex - 1]


# From a function's value and its arguments, to its derivative in each. The names are those of C.
_SLOPES: dict[str, Callable[..., list[sympy.Expr]]] = {
    "exp": lambda value, a: [value],
    "log": lambda value, a: [1 / a],
    "sin": lambda value, a: [SMOOTH_FUNCTIONS["cos"](a)],
    "cos": lambda value, a: [-SMOOTH_FUNCTIONS["sin"](a)],
    "tan": lambda value, a: [1 + value**2],
    "asin": lambda value, a: [1 / Root(1 - a**2)],
    "acos": lambda value, a: [-1 / Root(1 - a**2)],
    "atan": lambda value, a: [1 / (1 + a**2)],
    "atan2": lambda value, y, x: [x / (x**2 + y**2), -y / (x**2 + y**2)],
    "sinh": lambda value, a: [SMOOTH_FUNCTIONS["cosh"](a)],
    "cosh": lambda value, a: [SMOOTH_FUNCTIONS["sinh"](a)],
    "tanh": lambda value, a: [1 - value**2],
    "erf": lambda value, a: [2 / math.sqrt(math.pi) * SMOOTH_FUNCTIONS["exp"](-(a**2))],
}
SMOOTH_FUNCTIONS: dict[str, Any] = {name: type(name, (Smooth,), {}) for name in _SLOPES}
Exp, Log = SMOOTH_FUNCTIONS["exp"], SMOOTH_FUNCTIONS["log"]

type Slopes = Mapping[tuple[int, int], sympy.Expr]  # by row and column, but for those that are 0
type Operations = Mapping[str, Callable[..., Any]]
_SAME_OPERATION = {"Power": "Pow", "Patched": "Where"}
#: For each of these operations, the class whose `fdiff` gives its derivative.
OPERATIONS = {**SMOOTH_FUNCTIONS, "Pow": Power, "Root": Root, "Absolute": Absolute}


def operation_of(part: sympy.Expr) -> str:
    name = type(part).__name__
    return _SAME_OPERATION.get(name, name)


type _Step = tuple[str, Any, tuple[int, ...]]  # an operation, its literal, and its operands' steps


def translate(
    expression: sympy.Expr,
    symbols: Callable[[sympy.Symbol], Any],
    operations: Operations,
    given: Collection[sympy.Expr] = (),
) -> Any:
    """Rebuild an expression from other operations. `symbols` knows the `given` parts too.

    Each shared part is made once, and dropped after its last use: a sum of a thousand arrays takes
    the memory of three.
    """
    values: dict[int, Any] = {}
    steps, last_uses = _steps(expression, frozenset(x for x in given if not x.is_Symbol))
    for index, (operation, literal, used) in enumerate(steps):
        arguments = [values[step] for step in used]
        if operation == "known":
            values[index] = symbols(literal)
        else:
            values[index] = operations[operation](*arguments, *literal)
        for step in used:
            if last_uses[step] == index:
                values.pop(step, None)
    return values[len(steps) - 1]


@functools.lru_cache(maxsize=4096)
def _steps(
    expression: sympy.Expr, known: frozenset[sympy.Expr]
) -> tuple[list[_Step], dict[int, int]]:
    """In order, with the result last; and for each, the last step that uses it."""
    steps: list[_Step] = []
    made: dict[sympy.Expr, int] = {}

    def add(operation: str, literal: Any, *used: int) -> int:
        steps.append((operation, literal, used))
        return len(steps) - 1

    def make(part: sympy.Expr) -> Generator[sympy.Expr]:
        """Add the steps of a part. In place of a recursive call, it yields an operand.

        The loop below makes that operand and then resumes, so Python's stack never grows.
        """
        if part.is_Symbol or part in known:
            made[part] = add("known", part)
        elif not operands(part):
            made[part] = add("number", (float(part) if part.is_real else np.nan,))
        elif part.is_Pow and part.exp.is_Integer:
            yield part.base
            made[part] = add("integer_power", (int(part.exp),), made[part.base])
        elif part.is_Add or part.is_Mul or isinstance(part, Shared):
            yield (first := operands(part)[0])
            total = made[first]
            for operand in operands(part)[1:]:
                yield operand
                total = add(type(part).__name__, (), total, made[operand])
            made[part] = total
        else:
            yield from part.args
            made[part] = add(operation_of(part), (), *(made[operand] for operand in part.args))

    pending = [make(expression)]
    while pending:
        if (operand := next(pending[-1], None)) is None:
            pending.pop()
        elif operand not in made:
            pending.append(make(operand))
    return steps, {step: index for index, (_, _, used) in enumerate(steps) for step in used}


def _erf(values: np.ndarray) -> np.ndarray:
    from scipy.special import erf  # slow to load, and rarely needed

    return erf(values)


NUMPY: Operations = {
    **{name: getattr(np, name, _erf) for name in SMOOTH_FUNCTIONS},
    "number": np.float64,
    "integer_power": operator.pow,
    "Add": operator.add,
    "Mul": operator.mul,
    "Pow": np.power,
    "Root": np.sqrt,
    "Less": lambda a, b: np.less(a, b).astype(float),
    "Equal": lambda a, b: np.equal(a, b).astype(float),
    "Floor": np.floor,
    "Where": lambda condition, a, b: np.where(condition != 0, a, b),
    "Minimum": lambda a, b: np.where(b < a, b, a),
    "Absolute": np.abs,
}


def evaluate(expression: sympy.Expr, values: Mapping[sympy.Symbol, Any]) -> np.ndarray:
    """The value of an expression, broadcast over the arrays of the symbols that it holds.

    `values` may also have those of some conditions.
    """
    with np.errstate(all="ignore"):
        result = translate(expression, lambda x: np.asarray(values[x], float), NUMPY, values)
    return np.asarray(result, float)


@functools.lru_cache(maxsize=8)
def jacobian_of(rates: tuple[sympy.Expr, ...], fields: tuple[sympy.Symbol, ...]) -> Slopes:
    columns = {field: column for column, field in enumerate(fields)}
    slopes = (
        ((row, columns[field]), rate.diff(field))
        for row, rate in enumerate(rates)
        for field in sorted(rate.free_symbols & columns.keys(), key=columns.__getitem__)
    )
    return {entry: slope for entry, slope in slopes if slope != 0}


def at_points(points: np.ndarray) -> dict[sympy.Symbol, Any]:
    """Values of x, y and z at points of shape (..., 3)."""
    return {symbol: points[..., axis] for axis, symbol in enumerate(COORDINATES)}


def switches(*expressions: sympy.Expr) -> list[sympy.Expr]:
    """The conditions and floors at which the expressions may jump, each once."""
    seen: dict[sympy.Expr, None] = {}
    pending = list(expressions)
    while pending:
        if (part := pending.pop()) not in seen:
            seen[part] = None
            pending += part.args[1:] if isinstance(part, Patched) else operands(part)
    return [part for part in seen if isinstance(part, _Flat) and part.free_symbols]


def has_jumps(expression: sympy.Expr) -> bool:
    return bool(switches(expression))
