"""Lists of points, as people type them and spreadsheets save them."""

import re
from pathlib import Path

import numpy as np

from ..errors import InputError, located, warn
from ..process import spreadsheets
from ..process.spreadsheets import Row, is_number

_AXIS_HEADER = re.compile(
    r"(?i)#?\s*(?:(?:pos|position|coord|coordinate)[ _.-]?)?([xyz])"
    r"\s*(?:[(\[].*[)\]]|[_/]?\s*(?:[cmunµμ]?m|px)|[ _.-]?(?:pos|position|coord|coordinate))?"
)
_UNIT = re.compile(r"(?i)[(\[]?(?<![a-z])([cmunµμ]?m|px|pixel|voxel|micron|inch)s?(?![a-z])[)\]]?")
_NAME_HEADER = re.compile(r"(?i)name|label")
_NUMBER_HEADER = re.compile(r"(?i)probe|electrode|lead|site|\b(id|no|nr)\b|^#$")


def load_points(source: list[list[float]] | str, key: str, dimension: int) -> np.ndarray:
    """Points of shape (n, 3), from a case's list or a CSV file, with `dimension` axes or more."""
    return load_named_points(source, key, dimension)[0]


def load_named_points(
    source: list[list[float]] | str, key: str, dimension: int
) -> tuple[np.ndarray, list[str]]:
    """With a name for each, if a file has a column of them."""
    names: list[str] = []
    with located(key):
        if isinstance(source, str):
            with located(source):
                source, names = _read(Path(source), dimension)
        for index, point in enumerate(source):
            if len(point) < dimension:
                raise InputError(
                    f"point {index} has {len(point)} coordinate(s), and the mesh needs {dimension}."
                )
    return np.array([[*point, 0, 0][:3] for point in source], float).reshape(-1, 3), names


def _read(path: Path, dimension: int) -> tuple[list[list[float]], list[str]]:
    whole, separator = spreadsheets.rows_of(path)
    header, columns, rows = _columns([row for row in whole if any(row[1])], separator)
    if columns:
        rows = _without_units(path, [header[k] for k in columns], columns, rows)
    # In a column of names, "#1" is a name. So is "#A", if there would be no point without it.
    may_be_names, uncommented = 0 not in (columns or [0]), spreadsheets.without_comments(rows)
    start = r"#\d" if uncommented else r"#\S"
    named = [row for row in rows if may_be_names and row[1][1:] and re.match(start, row[1][0])]
    rows = [row for row in sorted(uncommented + named) if not spreadsheets.is_total(row[1])]
    if not rows:
        raise InputError("the file holds no points. Give a row of x, y, z for each.")
    cells = [(line, [_cell(row, k) for k in columns or range(len(row))]) for line, row in rows]
    _check_widths(cells)
    spreadsheets.check_decimal_marks(cells, separator)
    points = [[spreadsheets.number(cell, line) for cell in row] for line, row in cells]
    _warn_of_other_rows(path, whole, rows, columns)
    for column in range(len(header)) if 0 < len(columns) < 3 else ():
        title, is_numeric = header[column], all(is_number(_cell(x, column)) for _, x in rows)
        is_label = not title or _NAME_HEADER.search(title) or _NUMBER_HEADER.search(title)
        if is_numeric and column not in columns and not is_label:
            axis = "xyz"[len(columns)]
            warn(
                f'{path}: the column "{title}" is left out. If it is a coordinate, call it {axis}.'
            )
    if not columns and _may_be_other_columns(header, np.array(points), dimension):
        axes = ", ".join("xyz"[: len(points[0])])
        warn(f"{path}: its columns are taken as {axes}, in this order. Name them so in a header.")
    return points, _names(header, columns, rows) if columns else []


def _without_units(path: Path, titles: list[str], columns: list[int], rows: list[Row]) -> list[Row]:
    """Nothing is converted, as a mesh has no unit. The usual one, mm, gets no warning."""
    texts = [re.sub("(?i)^.*?[xyz]", "", title) for title in titles]
    if rows and all(_UNIT.fullmatch(_cell(rows[0][1], k)) for k in columns):
        texts, rows = texts + [rows[0][1][k] for k in columns], rows[1:]
    units = sorted({unit.lower() for text in texts for unit in _UNIT.findall(text)})
    if len(units) > 1:
        raise InputError(f"its columns are in {' and '.join(units)}. Give all in the mesh's unit.")
    if units and units != ["mm"]:
        warn(
            f"{path}: its numbers in {units[0]} are not converted, but taken as the mesh's "
            "coordinates after mesh.scale. If that is right, remove the unit."
        )
    return rows


def _warn_of_other_rows(path: Path, whole: list[Row], kept: list[Row], columns: list[int]) -> None:
    """Of those that were left out, and yet look like points."""
    lines, width = {line for line, _ in kept}, len(kept[0][1])

    def may_be_point(cells: list[str]) -> bool:
        has_coordinates = columns and all(is_number(_cell(cells, k).lstrip("# ")) for k in columns)
        return bool(has_coordinates) or spreadsheets.may_be_data(cells, width)

    if others := [line for line, cells in whole if line not in lines and may_be_point(cells)]:
        warn(
            f"{path}: {spreadsheets.in_words(others)} hold numbers, and are left out as comments, "
            "titles or totals. If they are data, change their start."
        )


def _cell(row: list[str], column: int) -> str:
    return row[column] if column < len(row) else ""


def _columns(rows: list[Row], separator: str | None) -> tuple[list[str], list[int], list[Row]]:
    """The header, the columns of x, y and z if it names them, and the rows below all titles."""
    for position, (number, row) in enumerate(rows):
        row = row[1:] if row[0] == "#" and separator is None else row
        axes = [match and match[1].lower() for match in map(_AXIS_HEADER.fullmatch, row)]
        named = sorted(filter(None, axes))
        is_header = len(row) == 1 or len(named) > 1 or not row[0].startswith("# ")
        if "x" in named and is_header:
            if named != list("xyz"[: len(named)]):
                raise InputError(f"line {number}: name the columns x, y and z, each once.")
            below = rows[position + 1 :]
            columns = [axes.index(axis) for axis in named]
            for line, cells in below:
                if len(cells) > len(row) and not re.match(r"#(?!\d)", cells[0]):
                    cause = "decimal commas" if separator else "spaces in a name"
                    raise InputError(
                        f"line {line} has more columns than the header. With {cause}, "
                        "separate the columns by semicolons."
                    )
            return row, columns, below
    for position, (_, row) in enumerate(rows):
        if is_number(row[0]) or spreadsheets.is_gap(row):
            above = spreadsheets.without_comments(rows[:position])
            return above[-1][1] if above else [], [], rows[position:]
    raise InputError("no columns x, y, z were found. Add a header row that names them.")


def _may_be_other_columns(header: list[str], points: np.ndarray, dimension: int) -> bool:
    """Under a header that is not understood, or where the first column may number the points."""
    count, width = points.shape
    is_numbered = count > 1 and points[0, 0] in (0, 1) and (np.diff(points[:, 0]) == 1).all()
    return len(header) == width > 1 or bool(is_numbered and points[:, dimension:].any())


def _names(header: list[str], columns: list[int], rows: list[Row]) -> list[str]:
    """From a column whose title says so, or else one of words before the coordinates."""
    others = {k: [_cell(x, k) for _, x in rows] for k in range(len(header)) if k not in columns}
    worded = [k for k, cells in others.items() if any(x and not is_number(x) for x in cells)]
    likeliest = [
        *(k for k in others if _NAME_HEADER.search(header[k])),
        *(k for k in worded if _NUMBER_HEADER.search(header[k])),
        *(k for k in worded if k < min(columns)),
        *(k for k in others if _NUMBER_HEADER.search(header[k])),
    ]
    return others[likeliest[0]] if likeliest else []


def _check_widths(rows: list[Row]) -> None:
    for number, row in rows:
        if len(row) > 3 or len(row) != len(rows[0][1]):
            raise InputError(
                f"line {number} has {len(row)} columns, so it is ambiguous which are x, y and z. "
                "Add a header row. With decimal commas, separate the columns by semicolons."
            )
