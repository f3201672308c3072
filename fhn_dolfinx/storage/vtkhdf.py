"""Series of nodal arrays on Lagrange cells, in VTK's HDF format."""

from collections.abc import Sequence
from pathlib import Path

import dolfinx
import h5py
import numpy as np

from ..parallel import collectively, on_root
from .record import draft_of, synchronise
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
        capacity: int,
    ) -> None:
        self._layout, self._space, self._comm = layout, layout.space, layout.space.comm
        self._path, self._target = path, draft_of(path)
        self._reference, self._names, self._capacity = reference, names, capacity
        self._places: dict[str, int] = {}
        self.times: list[float] = []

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
        space, frames = self._space, self._capacity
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
            # VTK crashes on more values than steps. Within one chunk, they grow without allocation.
            steps.create_dataset("Values", (1,), "f8", [0], maxshape=(frames,), chunks=(frames,))
            steps["NumberOfParts"] = [1] * frames
            for name in ("PartOffsets", "PointOffsets", "CellOffsets", "ConnectivityIdOffsets"):
                steps[name] = np.zeros(frames, int)
            for name in self._names:
                steps[f"PointDataOffsets/{name}"] = points * np.arange(frames)
            return {name: reserve(root, name, *layout) for name, layout in shapes.items()}

    def reopen(self, frames: int) -> None:
        """Keep the first `frames`. If the capacity has changed, they move to a new file."""

        def contents() -> tuple[list[float], dict[str, int]]:
            if not self._path.is_file():
                raise lost(self._path)
            with h5py.File(self._path, "r", locking=False) as file:
                root, times = file["VTKHDF"], file["VTKHDF/Steps/Values"]
                if len(times) < frames:
                    raise lost(self._path)
                keys = [f"PointData/{name}" for name in self._names]
                keys = keys if times.maxshape == (self._capacity,) else []
                return times[:frames].tolist(), {key: root[key].id.get_offset() for key in keys}

        self.times, self._places = on_root(self._comm, contents)
        if self._places:
            self._target = self._path
        else:
            self.create()
            nodes = self._layout.nodes
            with collectively(self._comm), h5py.File(self._path, "r", locking=False) as file:
                for start in (nodes.start + self._space.global_size * n for n in range(frames)):
                    for key in (f"PointData/{name}" for name in self._names):
                        rows = file["VTKHDF"][key][start : start + nodes.count]
                        write_rows(self._target, self._places[key], start, rows)
        self._publish()

    def append(self, t: float, arrays: Sequence[np.ndarray]) -> None:
        start = len(self.times) * self._space.global_size + self._layout.nodes.start
        slabs = [self._layout.node_slab(values) for values in arrays]
        with collectively(self._comm):
            for name, slab in zip(self._names, slabs, strict=True):
                write_rows(self._target, self._places[f"PointData/{name}"], start, slab)
        self.times.append(t)
        self._publish()

    def _publish(self) -> None:
        with collectively(self._comm):
            if self._comm.rank == 0:
                with h5py.File(self._target, "r+", locking=False) as file:
                    steps, count = file["VTKHDF/Steps"], len(self.times)
                    # Never more values than steps, at whatever moment the run is killed.
                    if count > steps.attrs["NSteps"]:
                        steps.attrs.modify("NSteps", count)
                        file.flush()
                    steps["Values"].resize((count,))
                    steps["Values"][:] = self.times
                    file.flush()
                    steps.attrs.modify("NSteps", count)
                self._target.replace(self._path)
        self._target = self._path

    def synchronise(self) -> None:
        with collectively(self._comm):
            synchronise(self._path)
