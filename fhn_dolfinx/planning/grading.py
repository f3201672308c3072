"""The lines of a box's grid, from the size that its cells may have at each place."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..geometry.box import Grid, grid_points
from ..geometry.cutting import CannotCut, cut_box
from ..geometry.level_sets import LevelSet
from .survey import ROUNDING

# Away from a zone, the size may grow by this share of the distance, which is a ratio of about two
# from cell to cell. A layer has fallen by far more over its first cell than that loses.
_GROWTH = 0.7
_RUNGS = 4  # Sizes count as the same on a ladder with so many rungs to a doubling.
_KNOTS = np.append(0, 1.3 ** np.arange(-5, 120))  # These distances, in sizes, sample that growth.
# A surface turns by no more than this angle between the corners of a brick. It then bulges by less
# than `cut_box` keeps the vertices away from it.
_BEND = np.radians(90)
_MOST_HALVINGS = 20  # They reach a feature that is a millionth of a brick.
_ATTEMPTS = 10  # Where cutting fails, the bricks are halved and it is tried again.


class Zones(NamedTuple):
    """Boxes, with the largest size of a cell in each: all are (zones, axes). ∞ is any size."""

    low: np.ndarray
    high: np.ndarray
    sizes: np.ndarray

    def scaled(self, factor: float) -> "Zones":
        return self._replace(sizes=factor * self.sizes)


def joined(*zones: Zones) -> Zones:
    return Zones(*(np.concatenate(list(map(np.atleast_2d, x))) for x in zip(*zones, strict=True)))


class Grading:
    """Cells end on the `planes` of each axis. A zone's size has no effect beyond a plane."""

    def __init__(self, planes: Sequence[np.ndarray], zones: Zones) -> None:
        #: By axis and stretch: some places, and how many cells fit before each.
        self._stretches = [
            [_cells_before(*ends, *(part[:, axis] for part in zones)) for ends in pairs]
            for axis, pairs in enumerate(map(itertools.pairwise, planes))
        ]
        self.counts = [sum(_whole(cells[-1]) for _, cells in own) for own in self._stretches]
        self.is_uniform = all(len(own) == 1 and len(own[0][0]) == 2 for own in self._stretches)

    def grid(self) -> Grid:
        def lines(places: np.ndarray, cells: np.ndarray) -> np.ndarray:
            return np.interp(np.linspace(0, cells[-1], _whole(cells[-1]) + 1), cells, places)

        return [np.unique(np.concatenate([lines(*x) for x in own])) for own in self._stretches]


def _whole(count: float) -> int:
    return max(int(np.ceil(count - ROUNDING)), 1)


def _cells_before(
    start: float, end: float, low: np.ndarray, high: np.ndarray, sizes: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    slack = ROUNDING * (end - start)
    own = (low < end - slack) & (high > start + slack)
    most = sizes[own & (low <= start + slack) & (high >= end - slack)].min(initial=end - start)
    own &= sizes < most
    if not own.any():
        return np.array([start, end]), np.array([0, (end - start) / most])
    low, high, sizes = _merged(low[own], high[own], sizes[own])
    reaches = np.minimum(sizes[:, None] * _KNOTS, most / _GROWTH)
    places = np.concatenate([low[:, None] - reaches, high[:, None] + reaches], axis=None)
    places = np.unique(np.append(places.clip(start, end), [start, end]))
    allowed = np.full(len(places), most)
    firsts, lasts = (np.searchsorted(places, x.clip(start, end)) for x in (low, high))
    for first, last, size in zip(firsts, lasts, sizes, strict=True):
        np.minimum(allowed[first : last + 1], size, out=allowed[first : last + 1])
    ramp = _GROWTH * (places - start)
    allowed = np.minimum.accumulate(allowed - ramp) + ramp
    allowed = np.minimum.accumulate((allowed + ramp)[::-1])[::-1] - ramp
    return places, np.append(0, np.cumsum(np.diff(places) * 2 / (allowed[1:] + allowed[:-1])))


def _merged(low: np.ndarray, high: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Intervals of about the same size become one where they are within that size of each other."""
    rungs, merged = np.floor(_RUNGS * np.log2(sizes / sizes.min()) + ROUNDING), []
    for rung in np.unique(rungs):
        own = np.flatnonzero(rungs == rung)
        own, size = own[np.argsort(low[own])], sizes[own].min()
        reach = np.maximum.accumulate(high[own])
        is_first = np.append(True, low[own][1:] > reach[:-1] + size)
        ends = reach[np.append(is_first[1:], True)]
        merged.append([low[own][is_first], ends, np.full(len(ends), size)])
    return np.concatenate(merged, axis=1)


def bricks_of(grid: Grid) -> tuple[np.ndarray, np.ndarray]:
    """Their lower and upper corners."""
    return grid_points([x[:-1] for x in grid]), grid_points([x[1:] for x in grid])


def halved(grid: Grid, low: np.ndarray, high: np.ndarray) -> Grid:
    """With lines through the middles of these bricks, across their longer sides."""
    is_long = 2 * (high - low) > (high - low).max(axis=1, keepdims=True) * (1 + ROUNDING)
    middles = (low + high).T / 2
    return [np.union1d(x, new[own]) for x, new, own in zip(grid, middles, is_long.T, strict=True)]


def grid_to_cut(
    planes: Sequence[np.ndarray],
    zones: Zones,
    surfaces: Sequence[LevelSet],
    periodic: Sequence[str] | None,
    most: float,
) -> Grid | None:
    """One that the surfaces can cut, with at most so many bricks. Each is two cells long."""
    shape = "quadrilateral" if len(planes) == 2 else "hexahedron"
    grid = Grading(planes, zones.scaled(2)).grid()
    for _ in range(_ATTEMPTS):
        for _ in range(_MOST_HALVINGS):
            low, high = bricks_of(grid)
            if len(low) > most:
                return None
            if not (bent := _are_bent(surfaces, low, high)).any():
                break
            grid = halved(grid, low[bent], high[bent])
        else:  # The surface has a tip or a crossing of its own, which no brick is small enough for.
            return None
        try:
            cut_box(grid, [*plane_sets(planes), *surfaces], shape, periodic)
        except CannotCut as error:
            if error.places is None:
                return None
            own = [
                (x, np.searchsorted(x[1:-1], places))
                for x, places in zip(grid, error.places.T, strict=True)
            ]
            grid = halved(grid, *(np.transpose([x[i + end] for x, i in own]) for end in (0, 1)))
        else:
            return grid
    return None


def plane_sets(planes: Sequence[np.ndarray]) -> list[LevelSet]:
    return [LevelSet.plane(axis, x) for axis, own in enumerate(planes) for x in own[1:-1]]


def _are_bent(surfaces: Sequence[LevelSet], low: np.ndarray, high: np.ndarray) -> np.ndarray:
    # Besides the corners there are points at odd places, so that no wave can pass for a plane.
    shares = grid_points([np.array([0, 0.38, 1])] * low.shape[1])
    bent = np.zeros(len(low), bool)
    for surface in (surface for surface in surfaces if surface.is_curved):
        own = np.flatnonzero(surface.may_cross(low, high))
        normals = surface.gradients(low[own, None] + shares * (high - low)[own, None])
        with np.errstate(all="ignore"):
            normals /= np.linalg.norm(normals, axis=2, keepdims=True)
        bent[own] |= (normals @ normals.swapaxes(1, 2) < np.cos(_BEND)).any(axis=(1, 2))
    return bent
