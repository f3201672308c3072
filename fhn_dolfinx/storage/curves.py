"""A time series of curves in VTK's HDF format, made from a table of their points."""

from collections.abc import Sequence
from pathlib import Path

import h5py
import numpy as np

from .files import drafting

POINT_COLUMNS = ("t", "filament", "piece", "x", "y", "z")
_POLY_LINE = 4


def write_curves(table: Path, times: Sequence[float], path: Path) -> None:
    _, *lines = table.read_text(encoding="utf-8").splitlines()
    rows = np.loadtxt(lines, delimiter=",", ndmin=2) if lines else np.empty((0, len(POINT_COLUMNS)))
    starts = np.flatnonzero(np.diff(rows[:, :3], axis=0, prepend=-1).any(axis=1))
    points = np.append(np.searchsorted(rows[:, 0], times), len(rows))
    cells = np.searchsorted(starts, points)
    frames = list(zip(points, points[1:], cells, cells[1:], strict=False))
    with drafting(path) as draft, h5py.File(draft, "w", locking=False) as file:
        root = file.create_group("VTKHDF")
        root.attrs["Version"], root.attrs["Type"] = (2, 1), np.bytes_("UnstructuredGrid")
        root["NumberOfPoints"] = root["NumberOfConnectivityIds"] = np.diff(points)
        root["NumberOfCells"], root["Points"] = np.diff(cells), rows[:, 3:]
        root["Connectivity"] = np.concatenate([np.arange(b - a) for a, b, _, _ in frames])
        root["Offsets"] = np.concatenate([np.append(starts[i:j], b) - a for a, b, i, j in frames])
        root["Types"] = np.full(len(starts), _POLY_LINE, "u1")
        root["PointData/filament"] = rows[:, 1]
        steps = root.create_group("Steps")
        steps.attrs["NSteps"] = len(times)
        steps["Values"], steps["NumberOfParts"] = np.array(times, float), np.ones(len(times), int)
        steps["PartOffsets"], steps["CellOffsets"] = np.arange(len(times)), cells[:-1]
        for name in ("PointOffsets", "ConnectivityIdOffsets", "PointDataOffsets/filament"):
            steps[name] = points[:-1]
