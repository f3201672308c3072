"""Series of nodal arrays on Lagrange cells, in VTK's HDF format."""

import itertools
import math
import zlib
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

import h5py
import numpy as np

from ..geometry.shapes import node_order
from ..parallel import on_root
from .files import (
    changed_during_run,
    check_undisturbed,
    damaged_since_checkpoint,
    draft_of,
    synchronise,
)
from .layout import Layout
from .slabs import new_file, reserve, write_slabs

_COPIED_AT_ONCE = 2**22  # values
_TIMES = "Steps/Values"
_DAMAGE = (OSError, LookupError, ValueError, TypeError, RuntimeError)  # as h5py reports it
_LAGRANGE_TYPES = {
    "interval": 68,
    "triangle": 69,
    "quadrilateral": 70,
    "tetrahedron": 71,
    "hexahedron": 72,
}


def _datasets(
    layout: Layout, names: Sequence[str], frames: int
) -> dict[str, tuple[tuple[int, ...], str]]:
    """The shape and the type of those that are large."""
    space = layout.space
    points, cells = layout.size, space.domain.global_cells
    return {
        "Points": ((points, 3), "f8"),
        "Connectivity": ((cells * space.element.dim,), "i8"),
        "Offsets": ((cells + 1,), "i8"),
        "Types": ((cells,), "u1"),
        **{f"PointData/{name}": ((frames * points,), "f8") for name in names},
    }


def _step_tables(layout: Layout, names: Sequence[str], frames: int) -> dict[str, np.ndarray]:
    """Where VTK finds each frame's part of the datasets."""
    of_mesh = ("PartOffsets", "PointOffsets", "CellOffsets", "ConnectivityIdOffsets")
    return {
        "NumberOfParts": np.ones(frames, int),
        **dict.fromkeys(of_mesh, np.zeros(frames, int)),
        **{f"PointDataOffsets/{name}": layout.size * np.arange(frames) for name in names},
    }


def series_bytes(layout: Layout, names: Sequence[str], frames: int) -> int:
    values = sum(math.prod(shape) for shape, _ in _datasets(layout, names, frames).values())
    return 8 * (values + frames * (6 + len(names)))


def _sum_of_bits(values: np.ndarray) -> int:
    """Modulo 2⁶⁴. It is quick, and the sums of the ranks' parts add up in any order."""
    return int(values.view(f"u{values.itemsize}").sum(dtype=np.uint64))


def _checksum(sum_of_bits: int, earlier: int = 0) -> int:
    """Of a frame and the `earlier` ones. It is the CRC-32 of their sums, so their order counts."""
    return zlib.crc32((sum_of_bits % 2**64).to_bytes(8), earlier)


def check_series(
    layout: Layout, path: Path, names: Sequence[str], frames: int, checksums: dict[str, int]
) -> None:
    """Refuse a file that no longer holds the frames that it had at `Series.save`."""

    def holds(array: h5py.Dataset, name: str, count: int) -> bool:
        length = count // frames if name.startswith(("PointData/", "Steps/")) else count
        checksum = 0
        for first in range(0, count, length) if name in checksums else ():
            edges = [*range(first, first + length, _COPIED_AT_ONCE), first + length]
            total = sum(_sum_of_bits(array[a:b]) for a, b in itertools.pairwise(edges))
            checksum = _checksum(total, checksum)
        return len(array) >= count and checksum == checksums.get(name, 0)

    def is_whole() -> bool:
        with suppress(*_DAMAGE), h5py.File(path, "r", locking=False) as file:
            root, tables = file["VTKHDF"], _step_tables(layout, names, frames)
            arrays = _datasets(layout, names, frames) | {_TIMES: ((frames,), "f8")}
            return (
                root["Steps"].attrs["NSteps"] >= frames
                and all(np.array_equal(root["Steps"][k][:frames], x) for k, x in tables.items())
                and all(holds(root[name], name, shape[0]) for name, (shape, _) in arrays.items())
            )
        return False

    if not on_root(layout.space.comm, is_whole):
        raise damaged_since_checkpoint(path)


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
        self._checksums: dict[str, int] = {}  # of each large dataset
        self._size = 0  # of the file, once it has its name
        self._published = 0  # frames
        self.times: list[float] = []

    def create(self) -> None:
        """The file takes its name when it is first published."""
        space, layout = self._space, self._layout
        order = np.argsort(node_order("vtk", space.domain.shape, space.element.dim))
        self._places = on_root(self._comm, lambda: self._lay_out(self._reference[order]))
        cells, width = layout.cells, space.element.dim
        first_offset = cells.start + (self._comm.rank > 0)
        slabs = {
            "Points": layout.points(self._reference),
            "Connectivity": layout.connectivity(order),
            "Offsets": width * np.arange(first_offset, cells.start + cells.count + 1),
            "Types": np.full(cells.count, _LAGRANGE_TYPES[space.domain.shape], "u1"),
        }
        for name, slab in slabs.items():
            self._checksums[name] = _checksum(self._write(self._places[name], slab))

    def _write(self, place: int, slab: np.ndarray) -> int:
        """Returns the sum of the bits of all slabs."""
        write_slabs(self._comm, self._target, place, slab)
        return self._comm.allreduce(_sum_of_bits(slab))

    def _lay_out(self, reference: np.ndarray) -> dict[str, int]:
        layout, frames = self._layout, self._capacity
        points, cells = layout.size, self._space.domain.global_cells
        datasets = _datasets(layout, self._names, frames)
        with new_file(self._target, series_bytes(layout, self._names, frames)) as file:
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
            steps.update(_step_tables(layout, self._names, frames))
            return {name: reserve(root, name, *form) for name, form in datasets.items()}

    def reopen(self, frames: int, checksums: dict[str, int]) -> None:
        """Keep what `check_series` has passed. With another capacity, it moves to a new file."""

        def contents() -> tuple[list[float], dict[str, int]]:
            with h5py.File(self._path, "r", locking=False) as file:
                root, times = file["VTKHDF"], file["VTKHDF/Steps/Values"]
                keys = [f"PointData/{name}" for name in self._names]
                keys = keys if times.maxshape == (self._capacity,) else []
                return times[:frames].tolist(), {key: root[key].id.get_offset() for key in keys}

        self.times, self._places = on_root(self._comm, contents)
        if self._places:
            self._target = self._path
        else:
            self.create()
            on_root(self._comm, self._copy_frames)
        self._checksums = dict(checksums)
        self.publish()

    def _copy_frames(self) -> None:
        """With the points, which other ranks round otherwise: the checksums must still hold."""
        size = self._layout.size
        counts = {"Points": size} | {f"PointData/{x}": len(self.times) * size for x in self._names}
        with h5py.File(self._path, "r", locking=False) as old, self._target.open("r+b") as new:
            for key, count in counts.items():
                new.seek(self._places[key])
                for start in range(0, count, _COPIED_AT_ONCE):
                    new.write(old["VTKHDF"][key][start : min(start + _COPIED_AT_ONCE, count)].data)

    def append(self, t: float, arrays: Sequence[np.ndarray]) -> None:
        before = 8 * len(self.times) * self._layout.size
        self.check_undisturbed()
        sums = {_TIMES: _sum_of_bits(np.array([t], float))}
        for name, values in zip(self._names, arrays, strict=True):
            key = f"PointData/{name}"
            sums[key] = self._write(self._places[key] + before, self._layout.node_slab(values))
        for key, total in sums.items():
            if not self.times or key in self._checksums:  # Earlier releases stored none.
                self._checksums[key] = _checksum(total, self._checksums.get(key, 0))
        self.times.append(t)

    def publish(self) -> None:
        """Let readers see the frames so far. It takes longer than to write a small frame."""
        self.check_undisturbed()
        if self._published != len(self.times):
            on_root(self._comm, self._publish)
            self._published = len(self.times)

    def _publish(self) -> None:
        try:
            self._count_frames()
        except _DAMAGE as error:
            if getattr(error, "errno", None):  # The system has failed, and not the content.
                raise
            raise changed_during_run(self._path) from error
        self._target = self._target.replace(self._path)
        self._size = self._path.stat().st_size

    def _count_frames(self) -> None:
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

    def check_undisturbed(self) -> None:
        if self._published:
            on_root(self._comm, lambda: check_undisturbed(self._path, self._size))

    def save(self) -> dict[str, int]:
        """Returns the checksums, once the file is on the disk."""
        self.publish()
        on_root(self._comm, lambda: synchronise(self._path))
        return dict(self._checksums)
