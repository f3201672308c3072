"""A Gaussian random field with the covariance exp(−(r/length)²).

White noise on a lattice is blurred, and a cubic spline runs over it. Each value of the noise is
a hash of the seed and of its place, so no mesh and no rank has a say.
"""

import math

import numpy as np

from ..errors import InputError
from ..geometry.domain import Domain
from ..geometry.images.image import MAX_VALUES
from ..geometry.shapes import scrambled
from .datum import Datum, Spots

_POINTS_IN_LENGTH = 2  # with these, the variance is 1 to 1e-4 between the lattice's points too
_REACH = 5  # of the blur, in points
# At the points. Its own variance is 1/3 of their distance squared.
_SPLINE = np.array([1, 4, 1]) / 6


class Noise(Datum):
    def __init__(self, seed: int, length: float, domain: Domain) -> None:
        from scipy import ndimage, special  # slow to load

        self.length, self.fingerprint = length / math.sqrt(2), f"seed {seed}, length {length!r}"
        axes = range(domain.ambient_dimension)
        spans = np.ptp(domain.bounding_box, axis=0)[axes] * _POINTS_IN_LENGTH / length
        if math.prod(spans + 2 * _REACH + 6) > MAX_VALUES:
            raise InputError(
                f"a length of {length:g} needs more than {MAX_VALUES:,} random numbers on this "
                "mesh. Give a longer one."
            )
        low, high = domain.bounding_box
        lattices = [_Axis(length, low[a], high[a], domain.periods[a]) for a in axes]
        keys = scrambled(np.array([seed]))
        for lattice in lattices:
            keys = scrambled(keys[..., None] + lattice.labels.astype(np.uint64))
        values = special.ndtri(((keys[0] >> np.uint64(12)) + 0.5) / 2.0**52)
        for axis, lattice in enumerate(lattices):
            values = ndimage.convolve1d(values, lattice.blur, axis)
        self._values = values
        self._origin, self._spacing = np.transpose([(x.origin, x.spacing) for x in lattices])

    def at(self, spots: Spots) -> np.ndarray:
        from scipy import ndimage

        indices = (spots.positions[..., : len(self._origin)] - self._origin) / self._spacing
        return ndimage.map_coordinates(self._values, np.moveaxis(indices, -1, 0), prefilter=False)


class _Axis:
    def __init__(self, length: float, low: float, high: float, period: float) -> None:
        self.spacing, count = length / _POINTS_IN_LENGTH, 0
        if period:
            count = math.ceil(period / self.spacing - 1e-9)
            self.spacing = period / count
        margin = _REACH + 3
        first = math.floor(low / self.spacing) - margin
        self.origin = first * self.spacing
        self.labels = np.arange(first, math.ceil(high / self.spacing) + margin + 1)
        # Blur and spline together have half the length for their standard deviation.
        offsets = np.arange(-_REACH, _REACH + 1)
        blur = np.exp(-(offsets**2) / 2 / ((length / 2 / self.spacing) ** 2 - 1 / 3))
        weights = np.convolve(blur, _SPLINE)
        if period:
            self.labels %= count
            weights = np.bincount(np.arange(len(weights)) % count, weights)
        self.blur = blur / np.linalg.norm(weights)
