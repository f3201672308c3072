"""A formula of a case, parsed."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import sympy

from ..errors import InputError
from ..formulas.symbolic import evaluate


@dataclass(frozen=True)
class Formula:
    """A parsed formula, with the key to name when its values are wrong."""

    key: str
    expression: sympy.Expr

    def values(self, known: Mapping[sympy.Symbol, Any], *, minimum: float = -np.inf) -> np.ndarray:
        """Its values, which must be finite and at least `minimum`."""
        values = evaluate(self.expression, known)
        for wrong, fault in (
            (~np.isfinite(values), "is not finite (NaN or infinity)"),
            (values < minimum, "must not be negative, but is"),
        ):
            if wrong.any():
                at = np.unravel_index(wrong.argmax(), wrong.shape)
                place = ", ".join(
                    f"{symbol} = {np.broadcast_to(known[symbol], wrong.shape)[at]:.4g}"
                    for symbol in sorted(self.expression.free_symbols, key=_varying_first(known))[
                        :12
                    ]
                )
                raise InputError(
                    f"{self.key}: the value {fault}{' at ' if place else ''}{place}. "
                    "Correct it, or guard the formula with where(...)."
                )
        return values


def _varying_first(known: Mapping[sympy.Symbol, Any]) -> Callable[[sympy.Symbol], tuple[bool, str]]:
    return lambda symbol: (np.ndim(known[symbol]) == 0, symbol.name)
