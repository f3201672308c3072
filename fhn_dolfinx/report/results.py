"""Reading a result folder."""

from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from ..case.points import load_points
from ..errors import InputError
from ..storage.record import read_record
from .frames import Frames

type Columns = dict[str, np.ndarray]

MAPS = {
    "activation": "activation time",
    "duration": "duration",
    "velocity": "conduction velocity",
}
MOST_FIELDS, MOST_CURVES = 12, 10
LONGEST_NAME = 30  # characters in a legend, which leave room for the curves
_QUICK_BYTES = 20e6  # a run's own report leaves larger tables to `plot`


def read_table(path: Path) -> Columns:
    """The columns of a CSV file, with NaN in empty cells; none if it is absent or has no rows."""
    if not path.is_file():
        return {}
    header, *rows, _unfinished = path.read_text(encoding="utf-8").split("\n")
    if not header[:1].isalpha():
        raise ValueError("the header is lost")
    if not rows:
        return {}
    gaps = any(",," in row or row.endswith(",") for row in rows)
    read = np.genfromtxt if gaps else np.loadtxt
    return dict(zip(header.split(","), read(rows, delimiter=",", ndmin=2).T, strict=True))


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
        return Frames(path, maps_of=self.frames) if path.is_file() else None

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
            try:
                self._tables[name] = {} if is_large else read_table(path)
            except ValueError as error:
                raise InputError(f"{path}: it is damaged. Restore it, or remove it.") from error
        return self._tables[name]

    def points(self, kind: str) -> np.ndarray:
        """The probes or the electrodes, as (points, 3)."""
        if kind == "probes" and (table := self.table("probes.csv")):
            first = np.unique(table["probe"], return_index=True)[1]
            return np.column_stack([table[axis][first] for axis in "xyz"])
        given = self.record.get(kind, self.case["output"].get(kind))
        return load_points(given if isinstance(given, list) else [], f"output.{kind}", 1)

    def name_of(self, kind: str, number: float) -> str:
        """Of one of the probes or the electrodes. It is empty unless their file gave one."""
        names = self.record.get("names", {}).get(kind, [])
        return names[int(number)] if number < len(names) else ""

    def legend_of(self, source: str, number: float) -> str:
        """Such as "probe 0", or "0: apex"."""
        name = self.name_of(f"{source}s", number)
        name = name if len(name) <= LONGEST_NAME else f"{name[: LONGEST_NAME - 1]}…"
        return f"{number:g}: {name}" if name else f"{source} {number:g}"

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
