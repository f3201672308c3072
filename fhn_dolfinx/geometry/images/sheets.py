"""A grid of numbers from a spreadsheet, as it appears there: its first row is at the top."""

import itertools
import re
from pathlib import Path

import numpy as np

from ...errors import InputError, warn
from ...process.spreadsheets import (
    Row,
    check_decimal_marks,
    is_gap,
    is_number,
    is_total,
    number,
    rows_of,
    warn_of_others,
    without_comments,
)
from .image import VALUE, Image, check_size

_ROUNDED = 0.2  # of a step: labels show few digits
# A corner that says that labels stand below it: "y (mm)", "index", "y\x" or "x/y".
_OF_LABELS = re.compile(
    r"(?i)([xyz]|rows?|index|id|labels?|names?|unnamed: 0)\s*([(\[].*)?|.*\\.*"
    r"|(?=.*(?<![a-z])x(?![a-z]))(?=.*(?<![a-z])y(?![a-z])).*|xy|yx"
)
_TO_LABEL = "If they are labels, put y\\x in the corner of a header, or remove them."


def read(path: Path) -> Image:
    whole, separator = rows_of(path)
    (top, header), rows = _header_and_rows(without_comments([x for x in whole if any(x[1])]))
    labels = _columns_of_labels(header, rows)
    # R leaves the corner out.
    header = [""] * (labels and len(header) == len(rows[0][1]) - 1) + header
    end = -1 if len(header) == len(rows[0][1]) > 1 and is_total(header[-1:]) else None
    side = [cells[0] for _, cells in rows]
    rows = [(line, cells[labels:end]) for line, cells in rows]
    check_size((len(rows[0][1]), len(rows)))
    for line, cells in rows:
        if len(cells) != len(rows[0][1]):
            raise InputError(
                f"line {line} has {len(cells)} numbers, and line {rows[0][0]} has "
                f"{len(rows[0][1])}. Fill every cell. With decimal commas, separate the columns "
                "by semicolons."
            )
    check_decimal_marks(rows, separator)
    values = np.array([[number(cell, line) for cell in cells] for line, cells in rows])

    warn_of_others(path, [row for row in whole if row[0] != top], rows)
    if empty := [
        line for line, cells in whole if rows[0][0] < line < rows[-1][0] and not any(cells)
    ]:
        warn(f"{path}: {len(empty)} row(s) of empty cells are left out, first line {empty[0]}.")
    if end:
        warn(f'{path}: the column "{header[-1]}" is left out, as a total.')
    if labels and not header[0] and _may_be_data(header[1:], side):
        warn(
            f"{path}: line {top} and the first column are taken as labels, as the corner is empty."
        )
    has_header = len(header) == labels + values.shape[1] + bool(end)
    if not labels and _side_may_be_labels(header[:end] if has_header else [], values):
        warn(f"{path}: the numbers of its first column are read as data. {_TO_LABEL}")
    if not has_header and _counts(values):
        warn(f"{path}: the numbers of line {rows[0][0]} are read as data. {_TO_LABEL}")
    return Image({VALUE: np.flipud(values).T}, is_sheet=True)


def _header_and_rows(rows: list[Row]) -> tuple[Row, list[Row]]:
    """Without titles, totals and margins. The header may be empty."""
    titles = list(itertools.takewhile(lambda row: _is_title(row[1], rows[-1][1]), rows))
    if not (rows := [row for row in rows[len(titles) :] if not is_total(row[1])]):
        raise InputError("it holds no numbers. Give a row of them for each y.")
    while not any(cells[0] for _, cells in rows):
        rows = [(line, cells[1:] or ["?"]) for line, cells in rows]
        titles = [(line, cells if cells[0] else cells[1:]) for line, cells in titles]
    if len(rows) > 1 and _is_header(rows[0][1], [cells[0] for _, cells in rows[1:]]):
        return rows[0], rows[1:]
    headers = [row for row in titles if len(row[1]) >= len(rows[0][1]) - 1]
    return headers[-1] if headers else (0, []), rows


def _is_title(cells: list[str], last: list[str]) -> bool:
    if is_gap(cells):
        return False
    is_short = len(cells) < len(last) and bool(cells[0]) and not is_number(cells[0])
    return is_short or not any(map(is_number, cells))


def _is_header(top: list[str], side: list[str]) -> bool:
    """Of numbers. Beside an empty corner they must count evenly. If not, a value is missing."""
    if len(top) < 2 or not side[0]:
        return False
    if top[0]:
        return bool(_OF_LABELS.fullmatch(top[0]))
    return all(_is_even([number(x, 0) for x in edge if is_number(x)]) for edge in (top, side))


def _columns_of_labels(header: list[str], rows: list[Row]) -> int:
    width, side = len(rows[0][1]), [cells[0] for _, cells in rows]
    if width < 2:
        return 0
    if len(header) == width:
        if {"x", "y"} <= {re.sub(r"\s*[(\[].*", "", cell).lower() for cell in header}:
            raise InputError("it is a list with columns x and y. Give a row of values for each y.")
        if not header[0] or _OF_LABELS.fullmatch(header[0]):
            return max(1, len(list(itertools.takewhile(lambda cell: not cell, header))))
    is_numbered = side == [str(row + 1) for row in range(len(side))]
    # A title above two columns is no header.
    if len(header) == width - 1 and is_numbered and (width > 2 or header == ["V1"]):
        return 1
    return int(not any(is_number(cell) or is_gap([cell]) for cell in side))


def _side_may_be_labels(header: list[str], values: np.ndarray) -> bool:
    """Names of one pattern, such as a, b, c or V1, V2, stand above columns of one kind."""
    patterns = [re.sub(r"[-+]?\d[\d.,]*|\b[A-Za-z]\b", "*", cell) for cell in header]
    if len(set(patterns)) == 1 or min(values.shape) < 2:
        return False
    steps = np.diff(values[:, 0])
    is_sorted = bool(header and ((steps > 0).all() or (steps < 0).all()))
    stands_apart = len(header) > 2 and len(set(patterns[1:])) == 1
    if header and (stands_apart or _counts(values.T)):
        raise InputError(
            f'its column "{header[0]}" may hold labels or data. For labels, put y\\x in its '
            "place. For data, remove the header."
        )
    return is_sorted or _counts(values.T)


def _may_be_data(top: list[str], side: list[str]) -> bool:
    """Any two numbers go in even steps, so beside an empty corner they prove nothing."""
    is_short = max(len(top), len(side)) < 3 and top not in (["0", "1"], ["1", "2"])
    return is_short and all(map(is_number, top + side))


def _counts(values: np.ndarray) -> bool:
    """Whether the first row goes in even steps, as labels do, and the others are unlike it."""
    if min(values.shape) < 2 or not _is_even(values[0].tolist()):
        return False
    alone_is_whole = not (values[0] % 1).any() and (values[1:] % 1).any()
    return bool(alone_is_whole or (values.shape[1] > 2 and not _is_even(values[1].tolist())))


def _is_even(labels: list[float]) -> bool:
    steps = np.diff(labels)
    return bool(steps.all() and np.allclose(steps, steps[:1], rtol=_ROUNDED, atol=0))
