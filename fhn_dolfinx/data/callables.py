"""A script's function of the coordinates."""

import inspect
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np

from ..errors import InputError
from ..geometry.domain import Domain
from .datum import Datum, Spots


class Called(Datum):
    """It takes one array of shape (3, points), as in DOLFINx; or x, y and z apart."""

    def __init__(self, function: Callable[..., Any], domain: Domain) -> None:
        self._function, self._dimension, self._arguments = function, domain.ambient_dimension, 1
        with suppress(TypeError, ValueError):  # what is compiled may not tell
            self._arguments = sum(
                part.default is part.empty and part.kind <= part.POSITIONAL_OR_KEYWORD
                for part in inspect.signature(function).parameters.values()
            )
        if self._arguments > 3:
            raise InputError("the callable must take x of shape (3, points), or x, y and z.")

    def at(self, spots: Spots) -> np.ndarray:
        x = spots.positions.reshape(-1, 3).T.copy()
        if not x.size:
            return np.empty(spots.positions.shape[:2])
        values = np.asarray(self._function(*(x[: self._arguments] if self._arguments > 1 else [x])))
        if self._dimension == 1 and values.shape == x.shape:  # it took x for the one coordinate
            values = values[0]
        if values.dtype.kind not in "biuf" or values.size not in (1, x.shape[1]):
            raise InputError(
                f"for x of shape {x.shape}, the callable gave {values.dtype.name} of shape "
                f"{values.shape}. Return a real number for each point, as x[0] * x[1] does."
            )
        return np.broadcast_to(values.ravel(), x.shape[1]).reshape(spots.positions.shape[:2]) * 1.0
