"""Bounds of a formula over boxes, by interval arithmetic. They find what falls between samples."""

import functools
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import sympy

from .symbolic import NUMPY, Operations, translate

type Interval = tuple[Any, Any]  # lower and upper bounds, as numbers or arrays


def _hull(*values: Any) -> Interval:
    """A NaN among them, from 0 × ∞ or from outside a function's domain, is left out."""
    return functools.reduce(np.fmin, values), functools.reduce(np.fmax, values)


def _monotone(name: str, lowest: float = -np.inf) -> Callable[[Interval], Interval]:
    return lambda a: _hull(*(NUMPY[name](np.maximum(end, lowest)) for end in a))


def _absolute(a: Interval) -> Interval:
    return np.maximum(np.maximum(a[0], -a[1]), 0), np.maximum(-a[0], a[1])


def _unless(unbounded: Any, a: Interval) -> Interval:
    return np.where(unbounded, -np.inf, a[0]), np.where(unbounded, np.inf, a[1])


def _integer_power(a: Interval, exponent: int) -> Interval:
    low, high = a if exponent % 2 else _absolute(a)
    return _unless((exponent < 0) & (low < 0) & (high >= 0), _hull(low**exponent, high**exponent))


def _power(a: Interval, b: Interval) -> Interval:
    """Only a whole exponent, as in cos(t)^100, takes a negative base."""
    if np.ndim(b[0]) == np.ndim(b[1]) == 0 and b[0] == b[1] and b[0] % 1 == 0:
        return _integer_power(a, b[0])
    return _hull(*(np.power(np.maximum(x, 0), y) for x in a for y in b))


def _holds_multiple(a: Interval, offset: float, period: float) -> Any:
    return np.floor((a[1] - offset) / period) >= np.ceil((a[0] - offset) / period)


def _cos(a: Interval) -> Interval:
    low, high = _hull(*map(np.cos, a))
    trough, crest = (_holds_multiple(a, offset, 2 * np.pi) for offset in (np.pi, 0))
    return np.where(trough, -1.0, low), np.where(crest, 1.0, high)


def _atan2(y: Interval, x: Interval) -> Interval:
    low, high = _hull(*(np.arctan2(a, b) for a in y for b in x))
    across_cut = (x[0] <= 0) & (y[0] <= 0) & (y[1] >= 0)
    return np.where(across_cut, -np.pi, low), np.where(across_cut, np.pi, high)


def _equal(a: Interval, b: Interval) -> Interval:
    """A varying value equals 0, or anything else, only on a set of no size."""
    surely = (a[0] == b[1]) & (a[1] == b[0])
    touching = (a[0] == b[0]) | (a[1] == b[1])  # as a condition does, or a floor
    return 1.0 * surely, 1.0 * (touching | ((a[0] < b[1]) & (b[0] < a[1])))


def _where(condition: Interval, a: Interval, b: Interval) -> Interval:
    true, false = (condition[0] > 0) | (condition[1] < 0), (condition[0] == 0) & (condition[1] == 0)
    low, high = (
        np.where(true, a[end], np.where(false, b[end], either))
        for end, either in enumerate(_hull(*a, *b))
    )
    return low, high


_INTERVALS: Operations = {
    **{name: _monotone(name) for name in ("exp", "asin", "acos", "atan", "sinh", "tanh", "erf")},
    "log": _monotone("log", lowest=0),
    "Root": _monotone("Root", lowest=0),
    "Floor": _monotone("Floor"),
    "cosh": lambda a: _monotone("cosh")(_absolute(a)),
    "cos": _cos,
    "sin": lambda a: _cos((a[0] - np.pi / 2, a[1] - np.pi / 2)),
    "tan": lambda a: _unless(_holds_multiple(a, np.pi / 2, np.pi), _monotone("tan")(a)),
    "atan2": _atan2,
    "number": lambda x: (np.float64(x), np.float64(x)),
    "integer_power": _integer_power,
    "Add": lambda a, b: (a[0] + b[0], a[1] + b[1]),
    "Mul": lambda a, b: _hull(*(x * y for x in a for y in b)),
    "Pow": _power,
    "Less": lambda a, b: (1.0 * (a[1] < b[0]), 1.0 * (a[0] < b[1])),
    "Equal": _equal,
    "Where": _where,
    "Minimum": lambda a, b: (np.minimum(a[0], b[0]), np.minimum(a[1], b[1])),
    "Absolute": _absolute,
}


def bounds(expression: sympy.Expr, boxes: Mapping[sympy.Symbol, Interval]) -> Interval:
    """The expression lies between these, wherever it is a number. They may be far too wide.

    `boxes` may also have the bounds of some conditions.
    """
    with np.errstate(all="ignore"):
        low, high = translate(expression, boxes.__getitem__, _INTERVALS, boxes)
    return np.where(np.isnan(low), -np.inf, low), np.where(np.isnan(high), np.inf, high)
