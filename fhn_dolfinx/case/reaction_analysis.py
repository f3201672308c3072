"""What the kinetics alone say about a medium: its rest state, and the width of its fronts."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import sympy

from ..errors import warn
from .equations import Equations
from .symbolic import T, evaluate

type Values = Mapping[sympy.Symbol, Any]


def rest_state(equations: Equations, values: Values) -> np.ndarray:
    """Newton's method from the preset's guess, at every point of `values`: shape (fields, ...)."""
    count = len(equations.fields)

    def stacked(expressions: list[sympy.Expr], state: np.ndarray) -> np.ndarray:
        known = {**values, T: 0.0, **dict(zip(equations.fields.values(), state, strict=True))}
        parts = [evaluate(expression, known) for expression in expressions]
        return np.stack(np.broadcast_arrays(state[0], *parts)[1:], axis=-1)

    rates = [term.expression for term in equations.reaction.values()]
    jacobian = list(equations.jacobian())
    state = guess = np.array(equations.rest_guess())
    for _ in range(100):
        residual = stacked(rates, state)
        if np.abs(residual).max(initial=0) < 1e-14 * max(1, np.abs(state).max(initial=0)):
            return state
        slopes = stacked(jacobian, state)
        if not (np.isfinite(slopes).all() and np.isfinite(residual).all()):
            break
        slopes = np.broadcast_to(slopes, (*residual.shape[:-1], count * count))
        inverse = np.linalg.pinv(slopes.reshape(*residual.shape, count))
        change = np.einsum("...ij,...j->...i", inverse, residual)
        state = np.moveaxis(np.moveaxis(state, 0, -1) - change, -1, 0)
        if np.abs(change).max(initial=0) == 0:
            break
        if np.abs(change).max(initial=0) < 1e-13 * np.abs(state).max(initial=0):
            return state
    warn("the kinetics have no rest state that could be found. Give each field an `initial`.")
    return guess


def front_rate(equations: Equations, field: str, values: Values) -> float | None:
    """The rate k for which a front of `field` has the profile 1/(1 + exp(x √(k/γ))).

    The other fields stay at the preset's rest. The value is exact for a cubic, whose slopes at
    its two stable zeros add up to −2k. None for kinetics that carry no front.
    """
    symbol = equations.fields[field]
    resting = dict(zip(equations.fields.values(), equations.rest_guess(), strict=True))
    reach = np.geomspace(1e-4, 300, 3000)
    levels = resting[symbol] + np.concatenate([-reach[::-1], reach])
    known = {**values, T: 0.0, **resting, symbol: levels}
    rate = np.broadcast_to(evaluate(equations.reaction[field].expression, known), levels.shape)
    falling = np.flatnonzero((rate[:-1] > 0) & (rate[1:] <= 0))
    unstable_rest = ((rate[:-1] <= 0) & (rate[1:] > 0)).any()
    if not (len(falling) and unstable_rest):
        return None
    slopes = np.diff(rate)[falling] / np.diff(levels)[falling]
    return float(-np.sort(slopes)[:2].sum() / 2)
