"""Where a formula jumps: at which values of one variable, or on which smooth surfaces."""

import math
from collections.abc import Iterator, Mapping

import numpy as np
import sympy

from .intervals import Interval, bounds
from .sharing import from_leaves, operands, parts, substituted
from .symbolic import (
    SMOOTH_FUNCTIONS,
    Absolute,
    Equal,
    Floor,
    Less,
    Minimum,
    Operations,
    Where,
    translate,
)

_HALVINGS = 56  # They take an interval down to the rounding of its ends.
_DIGITS = 14  # A place is rounded to these, so that the jump of x < 0.3 lies at 0.3.
_SAME = 1e-12  # Places that are nearer than this share of the interval are one.
_MOST_SURFACES = 400  # This caps the cost: each is a formula of its own.


class TooManyJumps(Exception):
    """There are more than can be followed."""


def is_piecewise_constant(expression: sympy.Expr) -> bool:
    is_flat: dict[sympy.Expr, bool] = {}
    for part in from_leaves(expression, is_flat.__contains__):
        own = [is_flat[operand] for operand in operands(part)]
        is_flat[part] = isinstance(part, (Less, Equal, Floor)) or (not part.is_Symbol and all(own))
    return is_flat[expression]


def is_smooth(expression: sympy.Expr) -> bool:
    kinked = Less, Equal, Floor, Where, Absolute, Minimum
    return not any(isinstance(part, kinked) for part in parts(expression))


def jumps_along(switch: sympy.Expr, low: float, high: float, most: int) -> np.ndarray:
    """Where a condition or a floor of one variable changes, by bisection of intervals."""
    [variable] = switch.free_symbols
    starts, ends = np.array([low], float), np.array([high], float)
    for _ in range(_HALVINGS):
        middles = (starts + ends) / 2
        starts, ends = np.append(starts, middles), np.append(middles, ends)
        changes = np.not_equal(*bounds(switch, {variable: (starts, ends)})) & (starts < ends)
        starts, ends = starts[changes], ends[changes]
        if len(starts) > 4 * most:  # The bounds may be undecided in a few intervals at each jump.
            raise TooManyJumps
    return distinct(np.array([float(f"{x:.{_DIGITS}g}") for x in starts]), high - low)


def distinct(places: np.ndarray, length: float) -> np.ndarray:
    """In order, and without those that differ by the rounding of an interval of this length."""
    places = np.sort(places)
    return places[np.diff(places, prepend=-np.inf) > _SAME * length]


def surfaces_of(switch: sympy.Expr, ranges: Mapping[sympy.Symbol, Interval]) -> list[sympy.Expr]:
    """Smooth functions, on whose zeros the switch makes all jumps that its operands do not.

    For abs(g) < w these are g − w and −g − w. A zero may go on where there is no jump.
    """
    if isinstance(switch, Floor):
        pending = [switch.args[0] - k for k in _values_of(switch, ranges)]
    else:
        pending = [switch.args[0] - switch.args[1]]
    found: list[sympy.Expr] = []
    for _ in range(8 * _MOST_SURFACES):  # Most branches that are tried have no zero.
        if not pending:
            return found
        low, high = bounds(function := pending.pop(), ranges)
        if is_piecewise_constant(function) or not low < 0 < high:
            continue
        if branches := list(_branches(function, ranges)):
            pending += branches
        elif len(found := [*found, function]) > _MOST_SURFACES:
            break
    raise TooManyJumps


def _branches(
    function: sympy.Expr, ranges: Mapping[sympy.Symbol, Interval]
) -> Iterator[sympy.Expr]:
    """Simpler functions that have all of its zeros among them; or none, if it is smooth."""
    if function.is_Mul:
        factors = [factor for factor in function.args if factor.free_symbols]
        if len(factors) > 1:
            yield from factors
            return
    offset, rest = function.as_coeff_Add()
    factor, angle = rest.as_coeff_Mul()
    if isinstance(angle, SMOOTH_FUNCTIONS["atan2"]):  # It is constant on a ray, and jumps on one.
        (y, x), theta = angle.args, float(-offset / factor)
        yield from (y * math.cos(theta) - x * math.sin(theta), y)
        return
    for part in parts(function):
        if isinstance(part, Absolute):
            values = [part.args[0], -part.args[0]]
        elif isinstance(part, (Minimum, Where)):
            values = list(part.args[-2:])
        elif isinstance(part, (Less, Equal, Floor)):
            values = list(map(sympy.Integer, _values_of(part, ranges)))
        else:
            continue
        yield from (substituted(function, {part: value}) for value in values)
        return


def _values_of(switch: sympy.Expr, ranges: Mapping[sympy.Symbol, Interval]) -> range:
    low, high = bounds(switch, ranges)
    if not high - low < _MOST_SURFACES:
        raise TooManyJumps
    return range(int(low), int(high) + 1)


_TEXT: Operations = {
    **{name: lambda *a, name=name: f"{name}({', '.join(a)})" for name in SMOOTH_FUNCTIONS},
    "number": repr,
    "integer_power": lambda a, exponent: f"({a})^{exponent}",
    "Add": lambda a, b: f"{a} + {b}",
    "Mul": lambda *factors: "*".join(f"({a})" if " " in a else a for a in factors),
    "Pow": "pow({}, {})".format,
    "Root": "sqrt({})".format,
}


def text_of(smooth: sympy.Expr) -> str:
    """As a case file would have it."""
    return translate(smooth, str, _TEXT)
