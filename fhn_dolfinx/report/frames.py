"""Reading a VTKHDF series of fields or maps."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from pathlib import Path

import h5py
import numpy as np

from ..errors import InputError
from .scales import Limits, limits_of

_TENSOR_TYPES = (70, 72)  # VTK's Lagrange quadrilateral and hexahedron


class Frames:
    """The series in `fields.vtkhdf` or `maps.vtkhdf`."""

    def __init__(self, path: Path, *, maps_of: "Frames | None" = None) -> None:
        """Maps take the mesh from their run's fields. Only `reference` tells their own nodes."""
        self._path, self.is_polynomial = path, maps_of is None
        try:
            with h5py.File(path, "r", locking=False) as file:
                root = file["VTKHDF"]
                self.reference = file["Cell/ReferencePoints"][()]
                self.is_tensor = bool(root["Types"][0] in _TENSOR_TYPES)
                self.names = list(root["PointData"])
                self.points: np.ndarray = maps_of.points if maps_of else root["Points"][()]
                cells = maps_of.cells if maps_of else root["Connectivity"][()]
                self.cells: np.ndarray = cells.reshape(-1, len(self.reference))
                self.times = root["Steps/Values"][: root["Steps"].attrs["NSteps"]]
        except (OSError, KeyError) as error:
            raise InputError(f"{path}: it is missing or damaged. Run the case again.") from error
        self.dimension = self.reference.shape[1]
        self.degree = int((np.abs(self.reference[:, 1:]) < 1e-9).all(axis=1).sum()) - 1
        self.corners = np.flatnonzero((abs(self.reference - self.reference.round()) < 1e-9).all(1))
        self.box = np.array([(axis.min(), axis.max()) for axis in self.points.T]).T
        spans = self.box[1] - self.box[0]
        self.ambient_dimension = int(np.flatnonzero(spans > 1e-9 * spans.max())[-1]) + 1

    def series(self, name: str, frames: Sequence[int]) -> Iterator[np.ndarray]:
        with h5py.File(self._path, "r", locking=False) as file:
            stored, size = file["VTKHDF/PointData"][name], len(self.points)
            for frame in frames:
                start = frame % len(self.times) * size
                yield stored[start : start + size]

    def values(self, name: str, frame: int) -> np.ndarray:
        [values] = self.series(name, [frame])
        return values

    def limits(self, name: str, frames: Sequence[int]) -> Limits:
        return limits_of(np.array([(x.min(), x.max()) for x in self.series(name, frames)]))

    @cached_property
    def marks(self) -> np.ndarray:
        """(corners, cells) of random numbers. A sum of them stands for a face or a point."""
        numbers = np.random.default_rng(0).integers(2**63, size=len(self.points), dtype=np.uint64)
        return numbers.take(self.cells.take(self.corners, axis=1).T)

    def on_faces(self, reference: np.ndarray) -> np.ndarray:
        """(faces, points): which of these points of a solid cell lie on each face."""
        far = 1 - reference.T if self.is_tensor else [1 - reference.sum(axis=1)]
        return np.abs([*reference.T, *far]) < 1e-9

    @cached_property
    def is_outer(self) -> np.ndarray:
        """(faces, cells): the faces that only one solid cell has."""
        faces = self.on_faces(self.reference[self.corners])
        keys = np.concatenate([self.marks[on].sum(axis=0) for on in faces])
        order = np.argsort(keys)
        differs = np.pad(np.diff(keys[order]) != 0, 1, constant_values=True)
        is_outer = np.zeros(len(keys), bool)
        is_outer[order[differs[1:] & differs[:-1]]] = True
        return is_outer.reshape(len(faces), -1)
