"""Reading a result folder."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from ..case.points import load_points
from ..errors import InputError
from ..storage.record import read_record

type Columns = dict[str, np.ndarray]
type Limits = tuple[float, float]

MAPS = {
    "activation": "activation time",
    "duration": "duration",
    "velocity": "conduction velocity",
}
MOST_FIELDS, MOST_CURVES = 12, 10
_TENSOR_TYPES = (70, 72)
_QUICK_BYTES = 20e6  # a run's own report leaves larger tables to `plot`


def read_table(path: Path) -> Columns:
    """The columns of a CSV file, with NaN in empty cells; none if it is absent or has no rows."""
    if not path.is_file():
        return {}
    header, *rows, _unfinished = path.read_text(encoding="utf-8").split("\n")
    if not rows:
        return {}
    gaps = any(",," in row or row.endswith(",") for row in rows)
    read = np.genfromtxt if gaps else np.loadtxt
    return dict(zip(header.split(","), read(rows, delimiter=",", ndmin=2).T, strict=True))


def spread(count: int, most: int) -> list[int]:
    """Evenly spaced indices, with the last."""
    return sorted(set(np.linspace(count - 1, 0, most).round().astype(int).tolist()))


def limits_of(*arrays: np.ndarray) -> Limits:
    finite = np.concatenate([array[np.isfinite(array)] for array in arrays])
    low, high = (float(finite.min()), float(finite.max())) if len(finite) else (0.0, 1.0)
    margin = 0.0 if high - low > 1e-12 * abs(high) else (abs(high) or 1.0) / 10
    return low - margin, high + margin


def limits_of_map(name: str, values: np.ndarray) -> Limits:
    if name == "velocity" and np.isfinite(values).any():
        # It is infinite where waves start or meet.
        return 0.0, 2 * float(np.median(values[np.isfinite(values)])) or 1.0
    return limits_of(values)


def isochrone_interval(limits: Limits) -> float:
    """A round one, for about a dozen lines."""
    least = (limits[1] - limits[0]) / 16
    steps = np.array([1, 2, 5, 10]) * 10 ** np.floor(np.log10(least))
    return float(steps[steps >= least][0])


class Frames:
    """The series in `fields.vtkhdf` or `maps.vtkhdf`."""

    def __init__(self, path: Path, *, is_polynomial: bool = True) -> None:
        self._path, self.is_polynomial = path, is_polynomial
        try:
            with h5py.File(path, "r", locking=False) as file:
                root = file["VTKHDF"]
                self.reference = file["Cell/ReferencePoints"][()]
                self.is_tensor = bool(root["Types"][0] in _TENSOR_TYPES)
                self.names = list(root["PointData"])
                self.points = root["Points"][()]
                self.cells = root["Connectivity"][()].reshape(-1, len(self.reference))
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
        """(cells, corners) of random numbers. A sum of them stands for a face or a point."""
        numbers = np.random.default_rng(0).integers(2**63, size=len(self.points), dtype=np.uint64)
        return numbers.take(self.cells[:, self.corners])

    def on_faces(self, reference: np.ndarray) -> np.ndarray:
        """(faces, points): which of these points of a solid cell lie on each face."""
        far = 1 - reference.T if self.is_tensor else [1 - reference.sum(axis=1)]
        return np.abs([*reference.T, *far]) < 1e-9

    @cached_property
    def is_outer(self) -> np.ndarray:
        """(faces, cells): the faces that only one solid cell has."""
        faces = self.on_faces(self.reference[self.corners])
        keys = np.concatenate([self.marks[:, on].sum(axis=1) for on in faces])
        order = np.argsort(keys)
        differs = np.pad(np.diff(keys[order]) != 0, 1, constant_values=True)
        is_outer = np.zeros(len(keys), bool)
        is_outer[order[differs[1:] & differs[:-1]]] = True
        return is_outer.reshape(len(faces), -1)


class Results:
    """A folder's files, each read when it is first needed."""

    def __init__(self, folder: Path, *, is_quick: bool = False) -> None:
        self.folder, self.is_quick = folder, is_quick
        self.record: dict[str, Any] = read_record(folder)
        self.case: dict[str, Any] = self.record["case"]
        self.left_out: list[str] = []
        self._tables: dict[str, Columns] = {}
        model = self.record.get("model", {})
        self._units: dict[str, str] = model.get("units", {})
        self.time_unit: str = model.get("time_unit") or ""

    @property
    def title(self) -> str:
        """A script's case has no name of its own."""
        return self.folder.resolve().name if self.record["name"] == "case" else self.record["name"]

    @cached_property
    def frames(self) -> Frames:
        return Frames(self.folder / "fields.vtkhdf")

    @cached_property
    def maps(self) -> Frames | None:
        path = self.folder / "maps.vtkhdf"
        return Frames(path, is_polynomial=False) if path.is_file() else None

    @cached_property
    def names(self) -> list[str]:
        """Of the fields that are shown, with the main one first."""
        wanted = self.case["output"].get("fields") or self.case["fields"]
        saved = [name for name in wanted if name in self.frames.names]
        if len(saved) > MOST_FIELDS:
            self.left_out.append(f"It shows {MOST_FIELDS} of {len(saved)} fields.")
        return sorted(saved, key=lambda name: name != "u")[:MOST_FIELDS]

    def table(self, name: str) -> Columns:
        if name not in self._tables:
            path = self.folder / name
            is_large = self.is_quick and path.is_file() and path.stat().st_size > _QUICK_BYTES
            self.left_out += [f"{name} is large: the command `plot` adds it."] * is_large
            self._tables[name] = {} if is_large else read_table(path)
        return self._tables[name]

    def points(self, kind: str) -> np.ndarray:
        """The probes or the electrodes, as (points, 3)."""
        if kind == "probes" and (table := self.table("probes.csv")):
            first = np.unique(table["probe"], return_index=True)[1]
            return np.column_stack([table[axis][first] for axis in "xyz"])
        given = self.record.get(kind, self.case["output"].get(kind))
        return load_points(given if isinstance(given, list) else [], f"output.{kind}", 1)

    def label(self, name: str) -> str:
        """Of a field, or of t, with its unit if a cell model gives one."""
        unit = self.time_unit if name == "t" else self._units.get(name)
        return f"{name} ({unit})" if unit else name

    def unit_of_map(self, name: str) -> str:
        return (
            f"length/{self.time_unit}" if name == "velocity" and self.time_unit else self.time_unit
        )

    def label_of_map(self, name: str) -> str:
        return f"{MAPS[name]} ({self.unit_of_map(name)})" if self.time_unit else MAPS[name]

    def moment(self, t: float) -> str:
        return f"t = {t:g} {self.time_unit}".strip()

    def tracks(self, charge: int) -> np.ndarray:
        table = self.table("tips.csv")
        own = {key: column[table["charge"] == charge] for key, column in table.items()}
        return self._paths(own, "tip")

    def filaments(self) -> np.ndarray:
        return self._paths(self.table("filament_points.csv"), "t", "filament", "piece")

    def _paths(self, table: Columns, *keys: str) -> np.ndarray:
        """Rows t, x, y, z of the curves that these columns tell apart, with NaN between them."""
        if not table:
            return np.empty((0, 4))
        labels = np.array([table[key] for key in keys])
        order = np.lexsort(labels[::-1])
        rows = np.column_stack([table[column][order] for column in "txyz"])
        periodic = self.case["mesh"].get("periodic") or ()
        periods = np.where([a in periodic for a in "xyz"], np.ptp(self.frames.box, axis=0), np.inf)
        leaps = (np.abs(np.diff(rows[:, 1:], axis=0)) > periods / 2).any(axis=1)
        ends = np.flatnonzero(leaps | np.diff(labels[:, order]).any(axis=0))
        return np.insert(rows, ends + 1, np.nan, axis=0)
