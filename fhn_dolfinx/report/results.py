"""Reading a result folder."""

import itertools
from functools import cached_property
from pathlib import Path

import h5py
import numpy as np

from ..errors import InputError

_TENSOR_TYPES = (68, 70, 72)
_MAX_NODES = 1_000_000  # beyond this, a cell is smaller than a pixel and its corners are enough


def read_table(path: Path) -> dict[str, np.ndarray]:
    """The columns of a CSV file, with NaN in empty cells; none if it is absent or has no rows."""
    if not path.is_file():
        return {}
    header, *rows, _unfinished = path.read_text(encoding="utf-8").split("\n")
    if not rows:
        return {}
    gaps = any(",," in row or row.endswith(",") for row in rows)
    read = np.genfromtxt if gaps else np.loadtxt
    return dict(zip(header.split(","), read(rows, delimiter=",", ndmin=2).T, strict=True))


class Frames:
    """A series of `fields.vtkhdf` or `maps.vtkhdf`, with its cells cut into straight pieces."""

    def __init__(self, path: Path) -> None:
        self._path = path
        try:
            with h5py.File(path, "r", locking=False) as file:
                root = file["VTKHDF"]
                self._reference = file["Cell/ReferencePoints"][()]
                self._tensor = root["Types"][0] in _TENSOR_TYPES
                self.names = list(root["PointData"])
                self.points = root["Points"][()]
                self.cells = root["Connectivity"][()].reshape(-1, len(self._reference))
                self.times = root["Steps/Values"][: root["Steps"].attrs["NSteps"]]
        except (OSError, KeyError) as error:
            raise InputError(f"{path}: it is missing or damaged. Run the case again.") from error
        self.dimension = self._reference.shape[1]
        spans = np.ptp(self.points, axis=0)
        self.ambient_dimension = int(np.flatnonzero(spans > 1e-9 * spans.max())[-1]) + 1

    def values(self, name: str, frame: int) -> np.ndarray:
        start = frame % len(self.times) * len(self.points)
        with h5py.File(self._path, "r", locking=False) as file:
            return file["VTKHDF/PointData"][name][start : start + len(self.points)]

    @cached_property
    def _is_corner(self) -> np.ndarray:
        return (np.abs(self._reference - self._reference.round()) < 1e-9).all(axis=1)

    def _drawn_nodes(self) -> np.ndarray:
        return np.flatnonzero(self._is_corner | (len(self.points) <= _MAX_NODES))

    def segments(self) -> np.ndarray:
        nodes = self._drawn_nodes()
        nodes = nodes[np.argsort(self._reference[nodes, 0])]
        return self.cells[:, list(itertools.pairwise(nodes))].reshape(-1, 2)

    def triangles(self, chosen: np.ndarray | slice = slice(None)) -> np.ndarray:
        """Of flat cells, or of the surface of the chosen solid cells."""
        cells, nodes = self.cells[chosen], self._drawn_nodes()
        reference = self._reference[nodes]
        if self.dimension == 2:
            return cells[:, nodes[_triangulate(reference)]].reshape(-1, 3)
        planes = [(axis, reference[:, axis]) for axis in range(3)]
        if self._tensor:
            planes += [(axis, 1 - reference[:, axis]) for axis in range(3)]
        else:
            planes.append((0, 1 - reference.sum(axis=1)))
        faces = [(axis, nodes[np.abs(distance) < 1e-9]) for axis, distance in planes]
        # A sum of random numbers at its corners stands for a face.
        marks = np.random.default_rng(0).integers(2**60, size=len(self.points))
        at_corners = {node: marks.take(cells[:, node]) for node in np.flatnonzero(self._is_corner)}
        keys = np.concatenate(
            [sum(at_corners[k] for k in on[self._is_corner[on]]) for _, on in faces]
        )
        order = np.argsort(keys)
        differs = np.pad(np.diff(keys[order]) != 0, 1, constant_values=True)
        outer = np.zeros((len(faces), len(cells)), bool)
        outer.ravel()[order[differs[1:] & differs[:-1]]] = True
        parts = [
            cells[mask][:, on[_triangulate(np.delete(self._reference[on], axis, axis=1))]]
            for mask, (axis, on) in zip(outer, faces, strict=True)
        ]
        return np.concatenate([part.reshape(-1, 3) for part in parts])


def _triangulate(points: np.ndarray) -> np.ndarray:
    from matplotlib.tri import Triangulation

    triangles = Triangulation(*points.T).triangles
    areas = np.linalg.det(points[triangles[:, 1:]] - points[triangles[:, :1]])
    return triangles[np.abs(areas) > 1e-10]
