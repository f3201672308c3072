"""A grid of numbers from a spreadsheet, as it appears there: its first row is at the top.

Only a marked corner makes labels certain. Whatever else is left out, and any edge that is kept and
could be labels, is named in one warning.
"""

import itertools
import re
from pathlib import Path

import numpy as np

from ...errors import InputError, warn
from ...process.spreadsheets import (
    Row,
    check_decimal_marks,
    in_words,
    is_gap,
    is_number,
    is_total,
    may_be_data,
    number,
    rows_of,
    without_comments,
)
from .image import VALUE, Image, check_size

_ROUNDED = 0.2  # of a step: labels show few digits
# A corner that says that labels stand below it: "y (mm)", "index", "y\x" or "x/y".
_OF_LABELS = re.compile(
    r"(?i)([xyz]|rows?|index|id|labels?|names?|unnamed: 0)\s*([(\[].*)?|.*\\.*"
    r"|(?=.*(?<![a-z])x(?![a-z]))(?=.*(?<![a-z])y(?![a-z])).*|xy|yx"
)


def read(path: Path) -> Image:
    whole, separator = rows_of(path)
    uncommented = without_comments(whole)
    (top, header), rows = _header_and_rows([row for row in uncommented if any(row[1])])
    margin = min(_blanks(cells) for _, cells in rows)
    width = len(rows[0][1])
    labels = margin + _columns_of_labels(header[margin:], [cells[margin:] for _, cells in rows])
    # R leaves the corner out.
    header = [""] * (labels and len(header) == width - 1) + header
    end = -1 if len(header) == width > 1 and is_total(header[-1:]) else None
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

    is_marked = labels > margin and any(map(_OF_LABELS.fullmatch, header[margin : margin + 1]))
    others = {line for line, _ in uncommented}
    others |= {line for line, cells in whole if may_be_data(cells, width)}
    if width == 1:  # A blank line is then an empty cell.
        others |= {*range(rows[0][0], rows[-1][0])} - {line for line, _ in whole}
    others -= {line for line, _ in rows} | ({top} if is_marked else set())
    doubts = {
        f"{in_words(sorted(others))} are left out": others,
        f"the first {labels} column(s) are left out": labels and not is_marked,
        "the last column is left out, as a total": end,
        f"line {rows[0][0]} is read as data": len(header) < width and _may_be_labels(values),
        "the first column is read as data": labels == margin and _may_be_labels(values.T),
    }
    if found := [text for text, applies in doubts.items() if applies]:
        warn(
            f"{path}: {'; '.join(found)}. To leave no doubt, fill every cell, and label the rows "
            "and the columns, with y\\x in the corner."
        )
    return Image({VALUE: np.flipud(values).T}, is_sheet=True)


def _header_and_rows(rows: list[Row]) -> tuple[Row, list[Row]]:
    """Without titles and totals. The header may be empty."""
    titles = list(itertools.takewhile(lambda row: _is_title(row[1], rows[-1][1]), rows))
    if not (rows := [row for row in rows[len(titles) :] if not is_total(row[1])]):
        raise InputError("it holds no numbers. Give a row of them for each y.")
    margin = min(_blanks(cells) for _, cells in rows)
    top, *below = (cells[margin:] for _, cells in rows)
    if below and _is_header(top, [cells[0] for cells in below]):
        return rows[0], rows[1:]
    headers = [row for row in titles if len(row[1]) >= len(rows[0][1]) - 1]
    return headers[-1] if headers else (0, []), rows


def _blanks(cells: list[str]) -> int:
    """How many empty cells a row begins with."""
    return len(list(itertools.takewhile(lambda cell: not cell, cells)))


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


def _columns_of_labels(header: list[str], rows: list[list[str]]) -> int:
    width, side = len(rows[0]), [cells[0] for cells in rows]
    if width < 2:
        return 0
    if len(header) == width:
        if {"x", "y"} <= {re.sub(r"\s*[(\[].*", "", cell).lower() for cell in header}:
            raise InputError("it is a list with columns x and y. Give a row of values for each y.")
        if not header[0] or _OF_LABELS.fullmatch(header[0]):
            return max(1, _blanks(header))
    is_numbered = side == [str(row + 1) for row in range(len(side))]
    # A title above two columns is no header.
    if len(header) == width - 1 and is_numbered and (width > 2 or header == ["V1"]):
        return 1
    return int(not any(is_number(cell) or is_gap([cell]) for cell in side))


def _may_be_labels(values: np.ndarray) -> bool:
    """Whether the first row only rises or only falls. Its first cell may be a corner."""
    steps = np.diff(values[0, values.shape[1] > 2 :])
    return min(values.shape) > 1 and bool((steps > 0).all() or (steps < 0).all())


def _is_even(labels: list[float]) -> bool:
    steps = np.diff(labels)
    return bool(steps.all() and np.allclose(steps, steps[:1], rtol=_ROUNDED, atol=0))
