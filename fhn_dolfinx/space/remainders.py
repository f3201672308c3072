"""What the collocation rule misses of a source or a flux as time goes on: see `patches.py`."""

import functools
import itertools
from collections.abc import Sequence

import numpy as np
import sympy

from ..formulas.pulses import busy_times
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

    def __init__(
        self,
        patches: Patches,
        source: sympy.Expr,
        spans: Sequence[tuple[float, float]],
        *,
        is_all: bool = False,
    ) -> None:
        """It is tried between these pairs of times. If it `is_all`, no form has any of the load."""
        self._load = patches.load if is_all else lambda shape: patches.missed(shape)[0]
        products = _separated(source)
        loads = [(in_time, self._load(in_space)) for in_time, in_space in products or ()]
        self._loads = [(in_time, load) for in_time, load in loads if load.any()]
        is_followed = products is None and (is_all or _is_missed(patches, source, spans))
        self._moving = source if is_followed else None

    def add(self, out: np.ndarray, scale: float, t: float) -> None:
        for in_time, load in self._loads:
            out += scale * evaluate(in_time, {T: t}) * load
        if self._moving is not None:
            out += scale * self._load(at_time(self._moving, t))


def _is_missed(patches: Patches, source: sympy.Expr, spans: Sequence[tuple[float, float]]) -> bool:
    box = patches.ranges(source)
    times = (t for span in spans for t in busy_times(source, box, *span, _TIMES))
    return any(patches.missed(at_time(source, t))[1] > _MISSED_IN_MOTION for t in times)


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
