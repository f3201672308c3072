"""A mesh of convex polygons or polyhedra, which surfaces can cut, and its division into cubes."""

import functools
import itertools
from collections.abc import Callable, Sequence

import numpy as np

type Face = frozenset[int]  # a vertex, an edge, a polygon or a cell, by its vertices
type Parts = tuple[Face, Face, Face]  # below a surface, on it, and above it


class NotConvex(Exception):
    """A surface has cut a cell in a way that no plane could, or cubes do not fill a cell."""

    def __init__(self, face: Face) -> None:
        super().__init__()
        self.face = face


class Polytopes:
    """It knows how the faces join, and not where they lie."""

    def __init__(self, counts: Sequence[int]) -> None:
        """The bricks of a grid, whose vertices are numbered with the first axis slowest."""
        self._dimension, self._facets = len(counts), dict[Face, list[Face]]()
        numbers = np.arange(np.prod(np.add(counts, 1))).reshape(np.add(counts, 1))
        bricks = np.lib.stride_tricks.sliding_window_view(numbers, [2] * len(counts))
        self.cells = [self._brick(x) for x in bricks.reshape(-1, *[2] * len(counts))]

    def _brick(self, corners: np.ndarray) -> Face:
        if (face := frozenset(corners.ravel().tolist())) not in self._facets:
            sides = itertools.product(range(corners.ndim), (0, 1))
            self._facets[face] = [self._brick(corners.take(end, axis)) for axis, end in sides]
        return face

    def cut(self, signs: np.ndarray) -> np.ndarray:
        """Along a surface, given each vertex's side: −1, 0 or 1.

        Returns the edges that it crosses. Each gets a vertex, numbered after those that there are.
        """
        below, above = (set(np.flatnonzero(signs == sign).tolist()) for sign in (-1, 1))
        edges: list[list[int]] = []

        def is_crossed(face: Face) -> bool:
            return not (below.isdisjoint(face) or above.isdisjoint(face))

        @functools.cache
        def split(face: Face) -> Parts:
            facets, new = self._facets[face], []
            if len(face) == 2:
                section = self._joined([], len(signs) + len(edges))
                edges.append(sorted(face))
            else:
                new = [split(facet) for facet in facets if is_crossed(facet)]
                ridges = {ridge for facet in facets for ridge in self._facets[facet]}
                rim = [x for x in ridges if below.isdisjoint(x) and above.isdisjoint(x)]
                rim = sorted(rim, key=sorted) + [parts[1] for parts in new]
                if len(rim) != 2 and all(len(ridge) == 1 for ridge in rim):  # An edge has two ends.
                    raise NotConvex(face)
                section = self._joined(rim)
            whole = [facet for facet in facets if not is_crossed(facet)]
            low, high = (
                self._joined([*(x for x in whole if x & side), *(x[i] for x in new), section])
                for i, side in ((0, below), (2, above))
            )
            return low, section, high

        self.cells = [
            part for x in self.cells for part in (split(x)[::2] if is_crossed(x) else [x])
        ]
        return np.array(edges, int).reshape(-1, 2)

    def _joined(self, facets: list[Face], *vertex: int) -> Face:
        face = frozenset(vertex).union(*facets)
        self._facets[face] = facets
        return face

    def cubes(self) -> tuple[list[Face], np.ndarray]:
        """Divide each cell into one cube for each of its vertices, as Catmull and Clark do.

        Returns faces, whose centres are the new vertices; and the cubes, by those faces' numbers.
        """
        numbers: dict[Face, int] = {}
        cubes = []
        for cell in self.cells:
            layers = [[cell]]
            for _ in range(self._dimension):
                layers.append([*{x: 0 for face in layers[-1] for x in self._facets[face]}])
            layers.reverse()
            for vertex in layers[0]:
                edges = [edge for edge in layers[1] if vertex <= edge]
                if len(edges) != self._dimension:
                    raise NotConvex(frozenset(vertex))
                spanned = map(_spanned_by(layers, vertex), _subsets(edges))
                cubes.append([numbers.setdefault(face, len(numbers)) for face in spanned])
        return list(numbers), np.array(cubes)


def _subsets(edges: list[Face]) -> list[list[Face]]:
    """In the order of a cube's vertices, where the first axis is the fastest."""
    return [[x for axis, x in enumerate(edges) if n >> axis & 1] for n in range(2 ** len(edges))]


def _spanned_by(layers: list[list[Face]], vertex: Face) -> Callable[[list[Face]], Face]:
    return lambda edges: next(x for x in layers[len(edges)] if vertex.union(*edges) <= x)
