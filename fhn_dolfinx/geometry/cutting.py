"""A box whose cells end on oblique or curved surfaces, and are quadrilaterals or hexahedra still.

1. The vertices of a grid move away from the surfaces, so that no cut leaves a tiny piece.
2. Each surface cuts the bricks that it crosses in two.
3. Every piece, and every whole brick, is divided into one cell for each of its vertices.

If a surface is curved, the cells are quadratic. They become simplices only if that is asked for.
"""

import contextlib
import itertools
from collections.abc import Collection, Sequence

import numpy as np

from ..errors import InputError
from ..formulas.symbolic import COORDINATES
from . import shapes
from .arrays import MeshArrays
from .box import Grid, grid_points, padded, pieces
from .level_sets import LevelSet
from .polytopes import Face, NotConvex, Polytopes
from .refinement import node_keys

# A vertex moves by these shares of a brick, along each axis. Up to a quarter, bricks stay convex.
_MOVES = (0.0, -0.12, 0.12, -0.24, 0.24)
_CLEARANCE = 0.22  # It moves no further than to this distance, in bricks. One move can reach it.
_ON = 1e-11  # A point lies on a surface if it is within this share of the box's size.
# A face bends with a surface in full up to the first distance, in its own sizes, and not at all
# from the second. The gap exceeds the bulge of any surface, so that no face runs over another.
_NEAR = 0.1, 0.5
_SWEEPS = 8  # Of the projections on each surface in turn, for a point that lies on several.
# A plane through a corner of a box may leave a vertex with four edges, which no cube fits. It is
# then shifted by this share of the box's size, which is below any accuracy.
_SHIFT = 1e-6
_DIP = 1e-3  # A surface may enter a cell by this share of it, which the projections may leave.
_TOO_COARSE = "mesh.cuts: a surface bends too much for these cells. Give finer ones."


class CannotCut(InputError):
    """The surfaces do not suit this grid. If finer bricks would help, `places` says where."""

    def __init__(self, message: str, places: np.ndarray | None = None) -> None:
        super().__init__(message)
        self.places = places


class _Misshapen(Exception):
    """A piece at this place cannot be divided into cells."""


def cut_box(
    grid: Grid, surfaces: Sequence[LevelSet], shape: str, periodic: Collection[str] | None
) -> MeshArrays:
    """The whole mesh, on this rank."""
    seams = ["xyz".index(name) for name in periodic or ()]
    with np.errstate(all="ignore"):  # What is not finite fails the check of the cells.
        with contextlib.suppress(_Misshapen):
            return _Cutter(grid, surfaces, seams).mesh(shape, 0.0)
        try:
            return _Cutter(grid, surfaces, seams).mesh(shape, _SHIFT)
        except _Misshapen as error:
            raise CannotCut(_TOO_COARSE, *error.args) from error


class _Cutter:
    def __init__(self, grid: Grid, surfaces: Sequence[LevelSet], seams: list[int]) -> None:
        self._grid, self._seams = grid, seams
        self._size = max(np.ptp(lines) for lines in grid)
        #: For each axis, the lines that stay: the box's faces, and those that are surfaces.
        self._fixed = [lines[[0, -1]] for lines in grid]
        self._surfaces = [surface for surface in surfaces if not self._fixes_lines(surface)]
        self._is_curved = any(surface.is_curved for surface in self._surfaces)

    def _fixes_lines(self, surface: LevelSet) -> bool:
        for axis, lines in enumerate(self._grid):
            if surface.function.free_symbols == {COORDINATES[axis]} and not surface.is_curved:
                points = np.outer(lines, np.arange(len(self._grid)) == axis)
                own = lines[np.abs(surface.distances(points)) < _ON * self._size]
                self._fixed[axis] = np.append(self._fixed[axis], own)
                return len(own) > 0
        return False

    def _free(self, points: np.ndarray) -> np.ndarray:
        """Which coordinates of the points may change."""
        return ~np.column_stack(
            [np.isin(*pair) for pair in zip(points.T, self._fixed, strict=True)]
        )

    def mesh(self, shape: str, shift: float) -> MeshArrays:
        dimension, self._points = len(self._grid), self._cleared_vertices()
        try:
            faces, cubes = self._cut(shift)
        except NotConvex as error:
            raise _Misshapen(
                self._points[sorted(error.face)].mean(axis=0, keepdims=True)
            ) from error
        sizes = np.array([len(face) for face in faces])[:, None]
        lists = np.array([[*x, *[min(x)] * (sizes.max() - len(x))] for x in map(sorted, faces)])
        points = self._means(self._points, lists, (np.arange(sizes.max()) < sizes) / sizes)
        cells = cubes[:, pieces(shape) @ 2 ** np.arange(dimension)]
        cells = cells.reshape(-1, cells.shape[-1])
        if self._is_curved:
            points, cells = self._quadratic(shape, points, cells)
        self._check(shape, points, cells)
        return MeshArrays(shape, padded(points), cells, dimension)

    def _cut(self, shift: float) -> tuple[list[Face], np.ndarray]:
        polytopes = Polytopes([len(lines) - 1 for lines in self._grid])
        for index, surface in enumerate(self._surfaces):
            points = self._points
            if shift and len(on := points[np.abs(surface.distances(points)) < _ON * self._size]):
                step = shift * self._size * np.linalg.norm(surface.gradients(on[0]))
                surface = self._surfaces[index] = LevelSet(surface.function + step)
            distances = surface.distances(points)
            edges = polytopes.cut(np.sign(distances) * (np.abs(distances) > _ON * self._size))
            shares = surface.crossings(*points[edges.T])
            crossings = self._means(points, edges, np.column_stack([1 - shares, shares]), surface)
            self._points = np.concatenate([points, crossings])
        return polytopes.cubes()

    def _cleared_vertices(self) -> np.ndarray:
        points = grid_points(self._grid)
        gaps = [np.diff(lines, prepend=-np.inf, append=np.inf) for lines in self._grid]
        units = grid_points([np.minimum(gap[:-1], gap[1:]) for gap in gaps])
        free = self._free(points)
        free[~free[:, self._seams].all(axis=1)] = False
        moves = np.array(list(itertools.product(_MOVES, repeat=len(self._grid))))
        moves = moves[np.argsort((moves**2).sum(axis=1), kind="stable")]
        clearance = np.full((len(points), len(moves)), _CLEARANCE)
        for surface in self._surfaces:
            near = np.flatnonzero(np.abs(surface.distances(points, units)) < 1)
            tried = points[near, None] + moves * (units * free)[near, None]
            own = np.abs(surface.distances(tried, units[near, None]))
            clearance[near] = np.minimum(clearance[near], own)
        return points + moves[clearance.argmax(axis=1)] * units * free

    def _means(
        self, points: np.ndarray, faces: np.ndarray, weights: np.ndarray, on: LevelSet | None = None
    ) -> np.ndarray:
        """Of the faces' vertices. Near a surface, each gets the mean of their distances from it."""
        first = points[faces[np.arange(len(faces)), weights.argmax(axis=1)]]
        # Relative to one vertex, so that a coordinate that all of them share stays exact.
        spokes = (points[faces] - first[:, None]) * (weights > 0)[..., None]
        means = first + np.einsum("fv,fvx->fx", weights, spokes)
        if not self._is_curved:
            return means
        sizes, free = np.linalg.norm(spokes, axis=2).max(axis=1), self._free(means)
        lying_on = []
        for surface in self._surfaces:
            distances = np.where(weights > 0, surface.distances(points)[faces], 0)
            farthest = np.abs(distances).max(axis=1) * (surface is not on)
            lying_on.append(np.flatnonzero(farthest < _ON * self._size))
            if surface.is_curved:
                bends = np.interp(farthest / np.maximum(sizes, _ON * self._size), _NEAR, (1, 0))
                # On a fixed plane, a point that would have to slide far to follow stays.
                normals = surface.gradients(means) ** 2
                near = np.flatnonzero(bends * (2 * (normals * free).sum(1) > normals.sum(1)))
                goals, bent = (weights[near] * distances[near]).sum(axis=1), means[near]
                for _ in range(_SWEEPS // 2):
                    bent = surface.towards(bent, goals, free[near])
                means[near] += bends[near, None] * (bent - means[near])
        for surface, own in _SWEEPS * list(zip(self._surfaces, lying_on, strict=True)):
            means[own] = surface.towards(means[own], np.zeros(len(own)), free[own])
        return means

    def _quadratic(
        self, shape: str, points: np.ndarray, cells: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        reference = shapes.equispaced(shape, 2).points
        keys = node_keys(shape, cells, reference, 2).ravel()
        _, first, numbers = np.unique(keys, return_index=True, return_inverse=True)
        cell, node = np.divmod(first, len(reference))
        weights = shapes.basis(shapes.equispaced(shape, 1), reference).round(14)
        return self._means(points, cells[cell], weights[node]), numbers.reshape(len(cells), -1)

    def _check(self, shape: str, points: np.ndarray, cells: np.ndarray) -> None:
        is_wrong = _are_folded(shape, points, cells)
        sizes = np.ptp(points[cells], axis=1).max(axis=1)
        for surface in self._surfaces:  # A curve may dip into a brick between two of its vertices.
            distances = surface.distances(points)[cells]
            is_wrong |= np.minimum(distances.max(axis=1), -distances.min(axis=1)) > _DIP * sizes
        if is_wrong.any():
            raise CannotCut(_TOO_COARSE, points[cells[is_wrong]].mean(axis=1))
        for axis in self._seams:
            low, high = (
                np.sort(np.delete(points[points[:, axis] == end], axis, 1), axis=0)
                for end in self._grid[axis][[0, -1]]
            )
            if low.shape != high.shape or np.abs(low - high).max() > _SHIFT * self._size:
                raise CannotCut("mesh.cuts: they meet opposite periodic faces at different places.")


def _are_folded(shape: str, points: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """Whether the Jacobian at a node is next to nothing, or of another sign than at the centre."""
    element = shapes.equispaced(shape, shapes.degree_of(shape, cells.shape[1]))
    centre = shapes.vertices(shape).mean(axis=0, keepdims=True)
    gradients = shapes.basis_gradients(element, np.concatenate([centre, element.points]))
    volumes = np.linalg.det(
        np.einsum("apn,cnx->cpax", gradients, points[cells] - points[cells[:, :1]])
    )
    return ~(volumes / volumes[:, :1] > _SHIFT**2).all(axis=1)
