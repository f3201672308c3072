"""A surface, given as the zeros of a smooth function of the coordinates."""

import numpy as np
import sympy

from ..formulas.intervals import bounds
from ..formulas.symbolic import COORDINATES, at_points, evaluate
from .box import padded

_BISECTIONS = 52  # They find a point on an edge to rounding.


class LevelSet:
    """Points are arrays of (…, axes), with as many axes as the mesh has."""

    def __init__(self, function: sympy.Expr) -> None:
        self.function = function
        self._slopes = [function.diff(axis) for axis in COORDINATES]
        self.is_curved = any(slope.free_symbols for slope in self._slopes)

    @classmethod
    def plane(cls, axis: int, place: float) -> "LevelSet":
        return cls(COORDINATES[axis] - sympy.Float(place, 17))

    def values(self, points: np.ndarray) -> np.ndarray:
        return _at(self.function, points)

    def gradients(self, points: np.ndarray) -> np.ndarray:
        return np.stack([_at(slope, points) for slope in self._slopes[: points.shape[-1]]], -1)

    def distances(self, points: np.ndarray, units: np.ndarray | float = 1.0) -> np.ndarray:
        """Signed, and to first order. Each axis may have its own unit of length."""
        with np.errstate(all="ignore"):
            ratios = self.values(points) / np.linalg.norm(self.gradients(points) * units, axis=-1)
        return np.nan_to_num(ratios, nan=np.inf, posinf=np.inf, neginf=-np.inf)

    def may_cross(self, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        """Which of the boxes with these corners."""
        ends = zip(padded(low).T, padded(high).T, strict=True)
        ranges = dict(zip(COORDINATES, ends, strict=True))
        least, most = bounds(self.function, ranges)
        return (least <= 0) & (most >= 0)

    def crossings(self, starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
        """The share of the way from each start to its end, on the other side, at which it lies."""
        if not self.is_curved:
            return self.values(starts) / (self.values(starts) - self.values(ends))
        shares, is_below = np.full(len(starts), 0.5), self.values(starts) < 0
        for level in range(2, _BISECTIONS + 2):
            points = starts + shares[:, None] * (ends - starts)
            shares += np.where((self.values(points) < 0) == is_below, 1, -1) / 2**level
        return shares

    def towards(self, points: np.ndarray, distances: np.ndarray, free: np.ndarray) -> np.ndarray:
        """A step of Newton's method to these distances. Only the `free` coordinates change."""
        gradients = self.gradients(points)
        squares = (gradients**2 * free).sum(axis=1)
        excess = (self.distances(points) - distances) * np.linalg.norm(gradients, axis=1)
        steps = np.divide(excess, squares, out=np.zeros(len(points)), where=squares > 0)
        return points - steps[:, None] * gradients * free


def _at(expression: sympy.Expr, points: np.ndarray) -> np.ndarray:
    return np.broadcast_to(evaluate(expression, at_points(padded(points))), points.shape[:-1])
