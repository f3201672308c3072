"""What the collocation rule misses of a source in the course of time: see `patches.py`."""

import functools
import itertools

import numpy as np
import sympy

from ..formulas.sharing import Shared, operands, substituted
from ..formulas.symbolic import T, Where, evaluate
from .patches import Patches

# A source that needs more products of a factor in t and one in space is treated as one that moves.
_MOST_PRODUCTS = 256
_TIMES = 7  # at which a moving shape is tried: a prime, so as not to follow its period
_MISSED_IN_MOTION = 0.01  # following it costs a search in every step, so less than this is let go

type Products = list[tuple[sympy.Expr, sympy.Expr]]  # each of a factor in t and one in space


class Remainder:
    """Of an expression for `Tissue.evaluate`, which may use t too. It is all collective."""

    def __init__(self, patches: Patches, source: sympy.Expr, start: float, duration: float) -> None:
        self._patches, products = patches, _separated(source)
        loads = [(in_time, patches.missed(in_space)[0]) for in_time, in_space in products or ()]
        self._loads = [(in_time, load) for in_time, load in loads if load.any()]
        times = start + duration * (np.arange(_TIMES) + 1 / 2) / _TIMES if products is None else ()
        is_missed = any(patches.missed(at_time(source, t))[1] > _MISSED_IN_MOTION for t in times)
        self._moving = source if is_missed else None

    def add(self, out: np.ndarray, scale: float, t: float) -> None:
        for in_time, load in self._loads:
            out += scale * evaluate(in_time, {T: t}) * load
        if self._moving is not None:
            out += scale * self._patches.missed(at_time(self._moving, t))[0]


def at_time(expression: sympy.Expr, t: float) -> sympy.Expr:
    return substituted(expression, {T: sympy.Float(t, 17) if t else sympy.S.Zero})


@functools.lru_cache(maxsize=1024)
def _separated(expression: sympy.Expr) -> Products | None:
    """The expression as a sum of products, or None if it is none."""
    symbols = expression.free_symbols
    if T not in symbols:
        return [(sympy.S.One, expression)] if expression != 0 else []
    if symbols == {T}:
        return [(expression, sympy.S.One)]
    parts = [part for part in map(_separated, operands(expression)) if part is not None]
    if len(parts) < len(operands(expression)) or sum(map(len, parts)) > _MOST_PRODUCTS:
        return None
    if expression.is_Add or isinstance(expression, Shared):
        return list(itertools.chain(*parts))
    if expression.is_Mul and np.prod(list(map(len, parts))) <= _MOST_PRODUCTS:
        pairs = (zip(*choice, strict=True) for choice in itertools.product(*parts))
        return [(sympy.Mul(*in_time), sympy.Mul(*in_space)) for in_time, in_space in pairs]
    if isinstance(expression, Where) and len(parts[0]) == 1:
        [(now, here)], first, second = parts
        chosen = [*first, *((-in_time, in_space) for in_time, in_space in second)]
        return second + [(Where(now, g, 0), Where(here, s, 0)) for g, s in chosen]
    return None
