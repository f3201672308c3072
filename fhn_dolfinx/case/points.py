"""Lists of points, as people type them and spreadsheets save them."""

import csv
import math
import re
from pathlib import Path

import numpy as np

from ..errors import InputError, located
from ..process.text import read_text

MAX_FILE_SIZE = 256 * 2**20
_AXIS_HEADER = re.compile(r"#?\s*([xyz])\s*(?:[(\[].*[)\]])?", re.IGNORECASE)
_QUOTED_CELL = re.compile(r'(?<![^\n,;\t])"(?:[^"]|""){0,1000}"(?![^\n,;\t])')

type Row = tuple[int, list[str]]


def load_points(source: list[list[float]] | str, key: str, dimension: int) -> np.ndarray:
    """Points of shape (n, 3), from a case's list or a CSV file, with `dimension` axes or more."""
    with located(key):
        if isinstance(source, str):
            with located(source):
                source = _parse(read_text(Path(source), limit=MAX_FILE_SIZE))
        for index, point in enumerate(source):
            if len(point) < dimension:
                raise InputError(
                    f"point {index} has {len(point)} coordinate(s), and the mesh needs {dimension}."
                )
    return np.array([[*point, 0, 0][:3] for point in source], float).reshape(-1, 3)


def _parse(text: str) -> list[list[float]]:
    text = _QUOTED_CELL.sub(lambda match: match[0].replace("\n", " "), text)
    lines = [
        (number, line)
        for number, line in enumerate(text.replace("\0", "").split("\n"), start=1)
        if re.search(r"\w", line) and not line.lower().startswith("sep=")
    ]
    data = [line for _, line in lines if not line.lstrip().startswith("#")]
    separator = _separator(data)
    rows = [(number, _split(line, separator)) for number, line in lines]
    columns, rows = _columns(rows)
    rows = [row for row in rows if not row[1][0].startswith("#")]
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
    _check_decimal_marks(cells, separator)
    return [[_number(cell, number) for cell in row] for number, row in cells]


def _separator(lines: list[str]) -> str | None:
    """What most rows are split by; None for spaces."""
    bare = [re.sub(r'"[^"]*"', "0", line).strip() for line in lines[-50:]]
    for separator in "\t;|":
        if 2 * sum(separator in line for line in bare) > len(bare):
            return separator
    if 2 * sum(bool(re.fullmatch(r"(-?\d+,\d+\s+)+-?\d+(,\d+)?", line)) for line in bare) > len(
        bare
    ):
        return None
    return "," if 2 * sum("," in line for line in bare) >= len(bare) else None


def _split(line: str, separator: str | None) -> list[str]:
    if separator is None:
        return [cell.strip('"') for cell in line.split()]
    try:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    except csv.Error as error:
        raise InputError(f"this is no table of points ({error}).") from error
    cells = [cell.strip() for cell in cells]
    while len(cells) > 1 and not cells[-1]:
        cells.pop()
    return cells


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
        if any(_is_number(cell) for cell in row[:1]):
            return None, rows[position:]
    raise InputError("no columns x, y, z were found. Add a header row that names them.")


def _check_widths(rows: list[Row]) -> None:
    for number, row in rows:
        if len(row) > 3 or len(row) != len(rows[0][1]):
            raise InputError(
                f"line {number} has {len(row)} columns, so it is ambiguous which are x, y and z. "
                "Add a header row. With decimal commas, separate the columns by semicolons."
            )


def _check_decimal_marks(rows: list[Row], separator: str | None) -> None:
    commas = [(number, cell) for number, row in rows for cell in row if "," in cell]
    if not commas:
        return
    mixed = any("." in cell for _, row in rows for cell in row)
    grouped = all(re.fullmatch(r"-?[1-9]\d{0,2},\d{3}", cell) for _, cell in commas)
    if mixed or (grouped and separator != ";"):
        number, cell = commas[0]
        raise InputError(
            f'line {number}: "{cell}" is ambiguous: its comma may mark decimals or thousands. '
            "Use one decimal mark throughout, and no thousands separators."
        )


def _value(cell: str) -> float:
    try:
        return float(cell.replace(",", ".").replace("−", "-").replace("_", "?"))
    except ValueError:
        return math.nan


def _is_number(cell: str) -> bool:
    return math.isfinite(_value(cell))


def _number(cell: str, line: int) -> float:
    if not _is_number(cell):
        raise InputError(f'line {line}: "{cell[:40]}" is no finite number. Correct that row.')
    return _value(cell)
