"""A grid of values, stretched over the mesh's bounding box and interpolated linearly."""

import functools
import hashlib
import itertools

import numpy as np

from ..errors import InputError
from ..geometry.domain import Domain
from ..geometry.images.image import Image, numeric
from .datum import Datum, Spots

_ALIGNED = 1 - 1e-6  # the cosine between an image's axis and one of space


class Samples:
    """One array of an image, with its axes along x, y and z."""

    def __init__(self, image: Image, name: str | None = None) -> None:
        self.name = name = image.choose(name, "Name one in `array`.")
        self.in_cells, self._is_sheet = name in image.in_cells, image.is_sheet
        self._is_placed = image.origin is not None
        values = numeric(image.arrays[name])
        self.values = _upright(values, image.steps) if self._is_placed else values

    def in_dimension(self, dimension: int) -> np.ndarray:
        """With an axis for each of the mesh's."""
        values = self.values
        if self._is_sheet and dimension == 1 and values.shape[0] == 1:  # a column reads downwards
            values = values.swapaxes(0, 1)[::-1]
        if self._is_sheet and values.ndim == 2:
            values = values[..., None]
        if self._is_placed and dimension < 3 and np.sum(np.array(values.shape) > 1) == dimension:
            values = values.squeeze()
        if values.ndim >= dimension and all(count == 1 for count in values.shape[dimension:]):
            return np.ascontiguousarray(values.reshape(values.shape[:dimension]), float)
        wanted = ", ".join(["nx", "ny", "nz"][:dimension])
        raise InputError(
            f"its shape is {self.values.shape}, and a mesh in {dimension}D needs ({wanted}). "
            "An axis of length 1 stands for one along which nothing changes."
        )


def _upright(values: np.ndarray, steps: np.ndarray) -> np.ndarray:
    along = np.abs(steps).argmax(axis=1)
    if (np.abs(steps).max(axis=1) < _ALIGNED * np.linalg.norm(steps, axis=1)).any():
        raise InputError("its axes are oblique. Resample it along x, y and z.")
    flipped = np.flip(values, tuple(np.flatnonzero(steps[range(3), along] < 0)))
    return flipped.transpose(np.argsort(along)) if len({*along}) == 3 else flipped


class Grid(Datum):
    may_hide = True

    def __init__(self, samples: Samples, domain: Domain) -> None:
        dimension = domain.ambient_dimension
        self._values = values = samples.in_dimension(dimension)
        self.fingerprint = hashlib.sha256(values.data).hexdigest()[:16] + str(values.shape)
        low, high = domain.bounding_box[:, :dimension]
        counts = np.array(values.shape) - (not samples.in_cells)
        self._density = counts / np.where(high > low, high - low, np.inf)
        self._low, self._first = low, 0.5 * samples.in_cells
        self.length = _length_of(values, self._density)
        if samples.in_cells and domain.joined_faces:  # the outer pixels are neighbours
            rim = (domain.periods > 0)[:dimension].astype(int)
            self._values = np.pad(values, np.column_stack([rim, rim]), mode="wrap")
            self._first -= rim

    def _indices(self, positions: np.ndarray) -> np.ndarray:
        indices = (positions[..., : len(self._low)] - self._low) * self._density - self._first
        return indices.clip(0, np.array(self._values.shape) - 1)

    def at(self, spots: Spots) -> np.ndarray:
        """As a + s (b − a), so that equal neighbours give exactly their value."""
        indices, shape = np.moveaxis(self._indices(spots.positions), -1, 0), self._values.shape
        below = indices.astype(np.intp)

        def interpolated(axis: int, start: np.ndarray | int) -> np.ndarray:
            if axis == len(shape):
                return self._values.take(start)
            ends = below[axis], np.minimum(below[axis] + 1, shape[axis] - 1)
            a, b = (interpolated(axis + 1, start * shape[axis] + end) for end in ends)
            return a + (indices[axis] - below[axis]) * (b - a)

        return interpolated(0, 0)

    @functools.cached_property
    def _pyramid(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """The least and the largest value in blocks of 1, 2, 4 ... entries along each axis."""
        levels = [(self._values, self._values)]
        while levels[-1][0].size > 1:
            least, most = levels[-1]
            for axis, count in enumerate(least.shape):
                starts = np.arange(0, count, 2)
                least = np.minimum.reduceat(least, starts, axis)
                most = np.maximum.reduceat(most, starts, axis)
            levels.append((least, most))
        return levels

    def bounds(self, pieces: Spots) -> tuple[np.ndarray, np.ndarray]:
        """A speck may lie between the nodes of a piece that spans several entries."""
        low, high = super().bounds(pieces)
        indices = self._indices(pieces.positions)
        first, last = indices.min(axis=1), indices.max(axis=1)
        is_wide = (last - first).max(axis=1, initial=0) > 0.5
        first, last = np.floor(first).astype(int), np.ceil(last).astype(int)
        levels = np.ceil(np.log2((last - first).max(axis=1, initial=1))).astype(int)
        for level in np.unique(levels[is_wide]):
            own, (least, most) = np.flatnonzero(is_wide & (levels == level)), self._pyramid[level]
            for corner in itertools.product(
                *zip(first[own].T >> level, last[own].T >> level, strict=True)
            ):
                low[own], high[own] = (
                    np.fmin(low[own], least[corner]),
                    np.fmax(high[own], most[corner]),
                )
        return low, high


def _length_of(values: np.ndarray, density: np.ndarray) -> float | None:
    slopes = [
        density[axis] * np.sqrt(np.mean(np.diff(values, axis=axis) ** 2))
        for axis in range(values.ndim)
        if values.shape[axis] > 1
    ]
    return float(values.std() / max(slopes)) if any(slopes) else None
