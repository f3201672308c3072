"""Quotients that are 0/0 at a point, such as x/(exp(x) − 1), are given their limit there.

The limit comes from l'Hôpital's rule. It is taken wherever the numerator and the denominator, with
their rounding errors, cannot tell it from their own quotient. That needs no threshold in the
user's units, and leaves a true pole as it is.
"""

import functools
from collections.abc import Mapping

import numpy as np
import sympy

from .sharing import Shared, from_leaves, operands, parts, rebuilt, shared, substituted
from .symbolic import Absolute, Less, Patched, Root, Where, evaluate, has_jumps

type Numbers = Mapping[sympy.Symbol, float]

_ROUNDING = 1e-14  # some fifty units in the last place, of the parts that cancel
_HIGHEST_MULTIPLICITY = 4
_MOST_PATCHES = 24  # in a quotient: each limit within a limit takes two more derivatives
_MOST_ROOTS = 4  # that are tried, of a denominator such as sin(x)
_ORDINARY = 0.7318  # stands for a name without a value, while roots are sought in another
_REACH = np.geomspace(1e-30, 1e30, 601)
_SCAN = np.concatenate([-_REACH[::-1], [0], _REACH])
_RADIUS = sympy.Symbol("_radius")


class Limits:
    """`numbers` are the values of the parameters, as far as they are known.

    Given a `voltage`, only quotients that are 0/0 at one of its values are sought.
    """

    def __init__(self, numbers: Numbers, voltage: sympy.Symbol | None = None) -> None:
        self._numbers, self._voltage = numbers, voltage
        self._known: dict[sympy.Expr, sympy.Expr] = {}

    def __call__(self, expression: sympy.Expr) -> sympy.Expr:
        known = self._known
        for part in from_leaves(expression, known.__contains__):
            new = rebuilt(part, [known[operand] for operand in operands(part)])
            if new.is_Mul and any(map(_is_below, new.args)):
                numbers = frozenset(
                    (s, self._numbers[s]) for s in new.free_symbols & {*self._numbers}
                )
                new = _cached(new, numbers, self._voltage)
            known[part] = new
        return known[expression]


def _is_below(factor: sympy.Expr) -> bool:
    return factor.is_Pow and factor.exp.is_negative


@functools.lru_cache(maxsize=2**12)  # a case is parsed several times on its way to a run
def _cached(
    product: sympy.Expr, pairs: frozenset[tuple[sympy.Symbol, float]], voltage: sympy.Symbol | None
) -> sympy.Expr:
    return _mended(product, dict(pairs), voltage)


def _mended(product: sympy.Expr, numbers: Numbers, voltage: sympy.Symbol | None) -> sympy.Expr:
    below = [1 / factor for factor in product.args if _is_below(factor)]
    above = [factor for factor in product.args if 1 / factor not in below] if below else []
    for factor in below:
        base = factor.as_base_exp()[0]
        if isinstance(base, Root) and base in parts(*above):  # as in sin(r)/r
            radial = substituted(product, {base: _RADIUS})
            return substituted(_mended(radial, numbers, voltage), {_RADIUS: shared(base)})
        common = base.free_symbols & sympy.Mul(*above).free_symbols
        if voltage is not None:
            common &= {voltage}
        if (
            common
            and sum(isinstance(part, Patched) for part in parts(base, *above)) > _MOST_PATCHES
        ):
            continue
        for symbol in sorted(common, key=lambda symbol: (symbol in numbers, symbol.name)):
            values = {name: numbers.get(name, _ORDINARY) for name in product.free_symbols}
            # A double root changes no sign, but the numerator may show it as the base of a square.
            squared = [f.base for f in above if f.is_Pow and symbol in f.free_symbols]
            for root in (x for f in (base, *squared) for x in _roots(f, symbol, values)):
                at_root = values | {symbol: root}
                top, bottom = (_vanishing(factors, symbol, at_root) for factors in (above, below))
                if order := _common_order(top, bottom, symbol, at_root):
                    others = product / top * bottom
                    others = _mended(others, numbers, voltage) if others.is_Mul else others
                    return others * shared(_quotient(shared(top), shared(bottom), symbol, order))
    return product


def _vanishing(factors: list[sympy.Expr], symbol: sympy.Symbol, values: Numbers) -> sympy.Expr:
    return sympy.Mul(*(f for f in factors if symbol in f.free_symbols and _vanishes(f, values)))


def _roots(expression: sympy.Expr, symbol: sympy.Symbol, values: Numbers) -> list[float]:
    """Where the sign changes or the value is 0, from the origin outwards."""

    def signs(points: np.ndarray) -> np.ndarray:
        return np.sign(evaluate(expression, {**values, symbol: points}))

    found = signs(_SCAN)
    known = np.flatnonzero(found != 0)
    changes = np.flatnonzero(found[known[:-1]] * found[known[1:]] < 0)
    brackets = sorted(_SCAN[known[[changes, changes + 1]]].T.tolist(), key=lambda x: abs(sum(x)))
    roots = [0.0] if found[len(_REACH)] == 0 else []
    for low, high in brackets[:_MOST_ROOTS]:
        for _ in range(6):  # each narrows the bracket a thousandfold
            points = np.linspace(low, high, 1025)
            found = signs(points)
            first = max(int(np.argmax(found != found[0])), 1)
            low, high = points[first - 1 : first + 1]
        roots.append(float(high))
    return roots


@functools.lru_cache(maxsize=2**12)
def _rounding(expression: sympy.Expr) -> sympy.Expr:
    """To first order, the rounding error of an expression over that of the number 1."""
    if isinstance(expression, Shared):
        return shared(_rounding(expression.definition))
    if isinstance(expression, Where):
        condition, *branches = expression.args
        return Patched(condition, *map(_rounding, branches))
    if expression.is_Atom or has_jumps(expression):
        return abs(expression) if expression.is_Number else Absolute(expression)
    if expression.is_Add or expression.is_Mul:
        return expression.func(*map(_rounding, expression.args))
    argument, *others = map(shared, expression.args)
    slope = expression.func(_RADIUS, *others).diff(_RADIUS).xreplace({_RADIUS: argument})
    return Absolute(expression) + Absolute(slope) * _rounding(argument)


def _vanishes(expression: sympy.Expr, values: Numbers) -> bool:
    size = np.abs(evaluate(expression, values))
    return bool(size == 0 or size <= _ROUNDING * evaluate(_rounding(expression), values) < np.inf)


def _common_order(
    top: sympy.Expr, bottom: sympy.Expr, symbol: sympy.Symbol, values: Numbers
) -> int:
    """The multiplicity of the denominator's root, or 0 if the quotient has no limit there."""
    for order in range(_HIGHEST_MULTIPLICITY + 1):
        if not _vanishes(bottom, values):
            return order if np.isfinite(evaluate(top / bottom, values)) else 0
        if bottom == 0 or not _vanishes(top, values):
            break
        top, bottom = top.diff(symbol), bottom.diff(symbol)
    return 0


def _quotient(top: sympy.Expr, bottom: sympy.Expr, symbol: sympy.Symbol, order: int) -> sympy.Expr:
    """Near the root, f = distanceⁿ/n! × its n-th derivative at 1/(n + 1) of the distance."""
    distance = bottom.diff(symbol, order - 1) / bottom.diff(symbol, order)
    back = distance * sympy.Rational(order, order + 1)
    above, below = (f.diff(symbol, order) - back * f.diff(symbol, order + 1) for f in (top, bottom))
    limit = above / below
    excess = Absolute(top - limit * bottom) - _ROUNDING * (
        _rounding(top) + Absolute(limit) * _rounding(bottom)
    )
    # Written so that a NaN, from an overflow far from the root, chooses the plain quotient.
    return Patched(Less(excess, np.finfo(float).tiny), limit, top / bottom)
