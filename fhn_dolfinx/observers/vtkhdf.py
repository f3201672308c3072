"""Series of nodal arrays on Lagrange cells, in VTK's HDF format."""

from collections.abc import Sequence
from pathlib import Path

import dolfinx
import h5py
import numpy as np

from ..parallel import collectively, on_root
from ..record import draft_of, synchronise
from .slabs import Layout, new_file, reserve, write_rows
from .tables import lost

_LAGRANGE_TYPES = {
    "interval": 68,
    "triangle": 69,
    "quadrilateral": 70,
    "tetrahedron": 71,
    "hexahedron": 72,
}


class Series:
    """Room for every frame is reserved at once. `NSteps` says how many are complete.

    `reference` holds the nodes of a cell at which the arrays are given.
    """

    def __init__(
        self,
        layout: Layout,
        path: Path,
        reference: np.ndarray,
        names: Sequence[str],
        times: Sequence[float],
    ) -> None:
        self._layout, self._space, self._comm = layout, layout.space, layout.space.comm
        self._path, self._target = path, draft_of(path)
        self._reference, self._names, self._times = reference, names, times
        self._places: dict[str, int] = {}
        self.frames = 0

    def create(self) -> None:
        """The file takes its name with its first frame."""
        space, layout = self._space, self._layout
        cell_type = space.domain.mesh.topology.cell_type
        order = np.argsort(dolfinx.cpp.io.perm_vtk(cell_type, space.element.dim))
        self._places = on_root(self._comm, lambda: self._lay_out(self._reference[order]))
        nodes, cells, width = layout.nodes, layout.cells, space.element.dim
        numbers = layout.node_values(nodes.start + np.arange(nodes.count))
        connectivity = cells.to_slab(numbers[space.dofs[: space.domain.owned_cells, order]])
        parts = {
            "Points": (nodes.start, layout.node_slab(space.node_positions(self._reference))),
            "Connectivity": (cells.start, connectivity),
            "Offsets": (cells.start, width * (cells.start + np.arange(cells.count + 1))),
            "Types": (cells.start, np.full(cells.count, _LAGRANGE_TYPES[space.domain.shape], "u1")),
        }
        with collectively(self._comm):
            for name, (start, rows) in parts.items():
                write_rows(self._target, self._places[name], start, rows)

    def _lay_out(self, reference: np.ndarray) -> dict[str, int]:
        space, frames = self._space, len(self._times)
        points, cells = space.global_size, space.domain.global_cells
        shapes = {
            "Points": ((points, 3), "f8"),
            "Connectivity": ((cells * len(reference),), "i8"),
            "Offsets": ((cells + 1,), "i8"),
            "Types": ((cells,), "u1"),
            **{f"PointData/{name}": ((frames * points,), "f8") for name in self._names},
        }
        size = 8 * sum(int(np.prod(shape)) for shape, _ in shapes.values())
        with new_file(self._target, size + 8 * frames * (6 + len(self._names))) as file:
            # For readers that do not know VTK's order of a cell's nodes.
            file["Cell/ReferencePoints"] = reference
            root = file.create_group("VTKHDF")
            root.attrs["Version"] = (2, 1)
            root.attrs["Type"] = np.bytes_("UnstructuredGrid")
            root["NumberOfPoints"], root["NumberOfCells"] = [points], [cells]
            root["NumberOfConnectivityIds"] = [cells * len(reference)]
            steps = root.create_group("Steps")
            steps.attrs["NSteps"] = 0
            steps["Values"], steps["NumberOfParts"] = np.array(self._times, float), [1] * frames
            for name in ("PartOffsets", "PointOffsets", "CellOffsets", "ConnectivityIdOffsets"):
                steps[name] = np.zeros(frames, int)
            for name in self._names:
                steps[f"PointDataOffsets/{name}"] = points * np.arange(frames)
            return {name: reserve(root, name, *layout) for name, layout in shapes.items()}

    def reopen(self, frames: int) -> None:
        """Keep the first `frames`. If the planned times have changed, they move to a new file."""

        def places() -> dict[str, int] | None:
            if not self._path.is_file():
                raise lost(self._path)
            with h5py.File(self._path, "r", locking=False) as file:
                root = file["VTKHDF"]
                if root["Steps"].attrs["NSteps"] < frames:
                    raise lost(self._path)
                same = np.array_equal(root["Steps/Values"], self._times)
                keys = [f"PointData/{name}" for name in self._names]
                return {key: root[key].id.get_offset() for key in keys} if same else None

        if (known := on_root(self._comm, places)) is not None:
            self._places, self._target = known, self._path
        else:
            self.create()
            nodes = self._layout.nodes
            with collectively(self._comm), h5py.File(self._path, "r", locking=False) as file:
                for start in (nodes.start + self._space.global_size * n for n in range(frames)):
                    for key in (f"PointData/{name}" for name in self._names):
                        rows = file["VTKHDF"][key][start : start + nodes.count]
                        write_rows(self._target, self._places[key], start, rows)
        self._publish(frames)

    def append(self, arrays: Sequence[np.ndarray]) -> None:
        start = self.frames * self._space.global_size + self._layout.nodes.start
        slabs = [self._layout.node_slab(values) for values in arrays]
        with collectively(self._comm):
            for name, slab in zip(self._names, slabs, strict=True):
                write_rows(self._target, self._places[f"PointData/{name}"], start, slab)
        self._publish(self.frames + 1)

    def _publish(self, frames: int) -> None:
        with collectively(self._comm):
            if self._comm.rank == 0:
                with h5py.File(self._target, "r+", locking=False) as file:
                    file["VTKHDF/Steps"].attrs.modify("NSteps", frames)
                self._target.replace(self._path)
        self._target, self.frames = self._path, frames

    def synchronise(self) -> None:
        with collectively(self._comm):
            synchronise(self._path)
