"""Lists of points, as people type them and spreadsheets save them."""

import re
from pathlib import Path

import numpy as np

from ..errors import InputError, located
from ..process import spreadsheets
from ..process.spreadsheets import Row

_AXIS_HEADER = re.compile(r"#?\s*([xyz])\s*(?:[(\[].*[)\]])?", re.IGNORECASE)


def load_points(source: list[list[float]] | str, key: str, dimension: int) -> np.ndarray:
    """Points of shape (n, 3), from a case's list or a CSV file, with `dimension` axes or more."""
    with located(key):
        if isinstance(source, str):
            with located(source):
                source = _parse(*spreadsheets.rows_of(Path(source)))
        for index, point in enumerate(source):
            if len(point) < dimension:
                raise InputError(
                    f"point {index} has {len(point)} coordinate(s), and the mesh needs {dimension}."
                )
    return np.array([[*point, 0, 0][:3] for point in source], float).reshape(-1, 3)


def _parse(rows: list[Row], separator: str | None) -> list[list[float]]:
    columns, rows = _columns(rows)
    rows = [row for row in spreadsheets.without_comments(rows) if not spreadsheets.is_total(row[1])]
    if not rows:
        raise InputError("the file holds no points. Give a row of x, y, z for each.")
    cells = [
        (
            number,
            [row[column] if column < len(row) else "" for column in columns or range(len(row))],
        )
        for number, row in rows
    ]
    _check_widths(cells)
    spreadsheets.check_decimal_marks(cells, separator)
    return [[spreadsheets.number(cell, number) for cell in row] for number, row in cells]


def _columns(rows: list[Row]) -> tuple[list[int] | None, list[Row]]:
    """The columns of x, y and z if a header names them, and the rows below all titles."""
    for position, (number, row) in enumerate(rows):
        row = row[1:] if row[0] == "#" else row
        axes = [match and match[1].lower() for match in map(_AXIS_HEADER.fullmatch, row)]
        named = sorted(filter(None, axes))
        if "x" in named and (len(row) == 1 or len(named) > 1 or not row[0].startswith("#")):
            if named != list("xyz"[: len(named)]):
                raise InputError(f"line {number}: name the columns x, y and z, each once.")
            below = rows[position + 1 :]
            if any(len(cells) > len(row) for _, cells in below):
                number = next(number for number, cells in below if len(cells) > len(row))
                raise InputError(
                    f"line {number} has more columns than the header. With decimal commas, "
                    "separate the columns by semicolons."
                )
            return [axes.index(axis) for axis in named], below
    for position, (_, row) in enumerate(rows):
        if any(spreadsheets.is_number(cell) for cell in row[:1]):
            return None, rows[position:]
    raise InputError("no columns x, y, z were found. Add a header row that names them.")


def _check_widths(rows: list[Row]) -> None:
    for number, row in rows:
        if len(row) > 3 or len(row) != len(rows[0][1]):
            raise InputError(
                f"line {number} has {len(row)} columns, so it is ambiguous which are x, y and z. "
                "Add a header row. With decimal commas, separate the columns by semicolons."
            )
