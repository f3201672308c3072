"""The rest state of the kinetics."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import sympy

from ..errors import warn
from ..formulas.symbolic import T, evaluate
from .equations import Equations

type Values = Mapping[sympy.Symbol, Any]


def rest_state(equations: Equations, values: Values) -> np.ndarray:
    """The one near the preset's guess, at every point of `values`: shape (fields, ...)."""
    guess = np.array(equations.rest_guess(), float)
    if equations.is_cell_model:
        return guess
    if (state := find_rest(equations, values, guess)) is not None:
        return state
    warn("the kinetics have no rest state that could be found. Give each field an `initial`.")
    return guess


def find_rest(equations: Equations, values: Values, state: np.ndarray) -> np.ndarray | None:
    """By Newton's method from `state`."""
    count = len(equations.fields)

    rates = [rate.expression for rate in equations.reaction.values()]
    reach = np.zeros(count)  # each field's largest magnitude on the way
    for _ in range(100):
        known = {**values, T: 0.0, **dict(zip(equations.fields.values(), state, strict=True))}
        parts = [evaluate(rate, known) for rate in rates]
        shape = np.broadcast_shapes(*{np.shape(part) for part in (state[0], *parts)})
        residual = np.stack([np.broadcast_to(part, shape) for part in parts], axis=-1)
        if not residual.any():
            return state
        slopes = np.broadcast_to(equations.jacobians_at(known), (*residual.shape, count))
        if not (np.isfinite(slopes).all() and np.isfinite(residual).all()):
            break
        change = _least_squares(slopes, residual)
        sizes = np.abs(np.moveaxis(state, 0, -1))
        reach = np.maximum(reach, sizes.reshape(-1, count).max(axis=0, initial=0))
        terms = np.einsum("...ij,...j->...i", np.abs(slopes), sizes + 1e-4 * reach)
        state = np.moveaxis(np.moveaxis(state, 0, -1) - change, -1, 0)
        if (np.abs(residual) <= 1e-10 * terms).all():  # and the last step has squared that
            return state
    return None


def _least_squares(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """Rows and columns are first brought to one size, so that no field's unit makes it singular."""
    rows, columns = np.ones_like(vectors), np.ones_like(vectors)
    for _ in range(20):
        for scales, axis in ((rows, -1), (columns, -2)):
            sums = np.abs(rows[..., :, None] * matrices * columns[..., None, :]).sum(axis=axis)
            scales /= np.where(sums > 0, sums, 1)
    inverse = np.linalg.pinv(rows[..., :, None] * matrices * columns[..., None, :])
    return columns * np.einsum("...ij,...j->...i", inverse, rows * vectors)
