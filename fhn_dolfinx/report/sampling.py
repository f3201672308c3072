"""High-order cells as straight simplices, of any fineness."""

import itertools

import numpy as np
from numpy.polynomial.legendre import legvander

from ..geometry.lattice import parts_of_cell
from .frames import Frames

_FINEST = {1: 64, 2: 32, 3: 12}  # divisions of an edge, by the cell's dimension
_SMOOTH = 4  # divisions between two nodes. More would not show


def most_divisions(frames: Frames) -> int:
    return 1 if frames.degree == 1 else min(_SMOOTH * frames.degree, _FINEST[frames.dimension])


def _indices(frames: Frames, divisions: int) -> np.ndarray:
    indices = np.array(list(np.ndindex(*[divisions + 1] * frames.dimension)))
    return indices if frames.is_tensor else indices[indices.sum(axis=1) <= divisions]


def _simplices(reference: np.ndarray) -> np.ndarray:
    parts, dimension = parts_of_cell(reference), reference.shape[1]
    if parts.shape[1] == dimension + 1:
        return parts
    paths = [np.cumsum([0, *steps]) for steps in itertools.permutations(2 ** np.arange(dimension))]
    return parts[:, paths].reshape(-1, dimension + 1)


def _polynomial_weights(frames: Frames, reference: np.ndarray) -> np.ndarray:
    powers = _indices(frames, frames.degree)

    def basis(points: np.ndarray) -> np.ndarray:
        along = legvander(2 * points.T - 1, frames.degree)
        return np.prod([x[:, power] for x, power in zip(along, powers.T, strict=True)], axis=0)

    return np.linalg.solve(basis(frames.reference).T, basis(reference).T)


def _linear_weights(frames: Frames, reference: np.ndarray) -> np.ndarray:
    simplices = _simplices(frames.reference)
    nodes, targets = (np.insert(x, 0, 1, axis=1) for x in (frames.reference, reference))
    shares = targets @ np.linalg.inv(nodes[simplices])
    holders, points = shares.min(axis=2).argmax(axis=0), np.arange(len(targets))
    weights = np.zeros((len(nodes), len(targets)))
    weights[simplices[holders], points[:, None]] = shares[holders, points]
    return np.where(weights > 1e-9, weights, 0)


class Samples:
    """A lattice of points in each of some cells. Neighbours share none of them."""

    def __init__(self, frames: Frames, divisions: int, cells: np.ndarray | None = None) -> None:
        self._frames, self._divisions = frames, divisions
        self._cells = slice(None) if cells is None else cells
        self._indices = _indices(frames, divisions)
        self._reference = self._indices / divisions
        self._simplices = _simplices(self._reference)
        self._interpolations: dict[Frames, tuple[np.ndarray, np.ndarray | None]] = {}
        self._starts = len(self._reference) * np.arange(len(frames.cells[self._cells]))

    def points(self, chosen: np.ndarray | slice = slice(None)) -> np.ndarray:
        """In memory, each coordinate is in one piece: NumPy is slow on rows of three."""
        return np.array([self.of(self._frames, x)[chosen] for x in self._frames.points.T]).T

    def of(self, series: Frames, nodal: np.ndarray) -> np.ndarray:
        """From values at the nodes of a series. A map has gaps and jumps, so it is linear."""
        nodes, weights = self._interpolation(series)
        values = nodal.take(nodes)
        if weights is None:
            return values.ravel()
        if series.is_polynomial:
            return (values @ weights).ravel()
        sampled = np.nan_to_num(values, posinf=1e300) @ weights
        return np.where(np.isnan(values) @ weights > 0, np.nan, sampled).ravel()

    def _interpolation(self, series: Frames) -> tuple[np.ndarray, np.ndarray | None]:
        """Each cell's nodes, and their weights. Samples that are nodes need none."""
        if series not in self._interpolations:
            make = _polynomial_weights if series.is_polynomial else _linear_weights
            nodes, weights = series.cells[self._cells], make(series, self._reference)
            are_nodes = ((abs(weights) > 1e-9).sum(axis=0) == 1).all()
            self._interpolations[series] = (
                (nodes.take(weights.argmax(axis=0), axis=1), None)
                if are_nodes
                else (nodes, weights)
            )
        return self._interpolations[series]

    @property
    def per_cell(self) -> int:
        return len(self._reference)

    def simplices(self, among: np.ndarray | slice = slice(None)) -> np.ndarray:
        simplices = self._starts[among, None, None] + self._simplices
        return simplices.reshape(-1, self._simplices.shape[1])

    def skin(self) -> np.ndarray:
        """The triangles on the surface of a solid."""
        triangles = self._simplices[:, list(itertools.combinations(range(4), 3))].reshape(-1, 3)
        faces, is_outer = self._frames.on_faces(self._reference), self._frames.is_outer
        parts = [
            self._starts[outer, None, None] + triangles[on[triangles].all(axis=1)]
            for on, outer in zip(faces, is_outer[:, self._cells], strict=True)
        ]
        return np.concatenate([part.reshape(-1, 3) for part in parts])

    def distinct(self) -> tuple[np.ndarray, np.ndarray]:
        """A sample for each point of the mesh, and the point that each sample is."""
        nodes, weights = self._interpolation(self._frames)
        if weights is not None:
            return np.unique(self._keys(), return_index=True, return_inverse=True)[1:]
        samples = np.full(len(self._frames.points), -1)
        samples[nodes.ravel()] = np.arange(nodes.size)
        return samples[samples >= 0], (np.cumsum(samples >= 0) - 1).take(nodes.ravel())

    def _keys(self) -> np.ndarray:
        frames, indices = self._frames, self._indices[:, None]
        corners = frames.reference[frames.corners].round().astype(bool)
        if frames.is_tensor:
            weights = np.where(corners, indices, self._divisions - indices).prod(axis=2)
        else:
            rest = self._divisions - indices.sum(axis=2)
            weights = np.where(corners.any(axis=1), (indices * corners).sum(axis=2), rest)
        return (frames.marks.T[self._cells] @ weights.T.astype(np.uint64)).ravel()


class Section:
    """Where a plane cuts tetrahedra. `heights` are the distances of their corners above it."""

    def __init__(self, tetrahedra: np.ndarray, heights: np.ndarray) -> None:
        is_above = heights[tetrahedra] > 0
        ordered = np.take_along_axis(tetrahedra, np.argsort(is_above, axis=1), axis=1)
        count = is_above.sum(axis=1)
        edges = [  # each triangle's three, from a corner below to one above
            ordered[count == 1][:, [(0, 3), (1, 3), (2, 3)]],
            ordered[count == 2][:, [(0, 2), (0, 3), (1, 3)]],
            ordered[count == 2][:, [(0, 2), (1, 2), (1, 3)]],
            ordered[count == 3][:, [(0, 1), (0, 2), (0, 3)]],
        ]
        self._below, self._above = np.concatenate(edges).reshape(-1, 2).T
        self._share = heights[self._below] / (heights[self._below] - heights[self._above])
        self.triangles = len(heights) + np.arange(len(self._share)).reshape(-1, 3)

    def extend(self, values: np.ndarray) -> np.ndarray:
        """By those at the corners of `triangles`."""
        below, above = values[self._below], values[self._above]
        return np.concatenate([values, below + self._share * (above - below)])
