"""A grid of numbers from a spreadsheet, as it appears there: its first row is at the top."""

import itertools
from pathlib import Path

import numpy as np

from ...errors import InputError
from ...process.spreadsheets import (
    Row,
    check_decimal_marks,
    is_number,
    is_total,
    number,
    rows_of,
    without_comments,
)
from .image import VALUE, Image, check_size

_ROUNDED = 0.2  # of a step: labels show few digits


def read(path: Path) -> Image:
    rows, separator = rows_of(path)
    rows = _numbers_alone(without_comments(rows))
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
    return Image({VALUE: np.flipud(values).T}, is_sheet=True)


def _numbers_alone(rows: list[Row]) -> list[Row]:
    """Without titles, totals, margins, and the labels of rows and columns."""
    titles = list(itertools.takewhile(lambda row: _is_title(row[1], rows[-1][1]), rows))
    if not (rows := [row for row in rows[len(titles) :] if not is_total(row[1])]):
        raise InputError("it holds no numbers. Give a row of them for each y.")
    while not any(cells[0] for _, cells in rows):
        rows = [(line, cells[1:] or ["?"]) for line, cells in rows]
    header = titles[-1][1] if titles else ["?"]
    # Labels may be numbers too. Then the corner is empty, or names the axes.
    if len(rows) > 1 and _are_labels(rows[0][1], [cells[0] for _, cells in rows[1:]]):
        rows, has_labels = rows[1:], True
    else:
        has_labels = not header[0] and len(header) == len(rows[0][1]) > 1
        has_labels |= not any(is_number(cells[0]) for _, cells in rows) and len(rows[0][1]) > 1
    if is_total(header[-1:]):
        rows = [(line, cells[:-1]) for line, cells in rows]
    return [(line, cells[has_labels:]) for line, cells in rows]


def _is_title(cells: list[str], last: list[str]) -> bool:
    has_no_data = not any(is_number(cell) or cell.lower() == "nan" for cell in cells)
    return has_no_data or (len(cells) < len(last) and bool(cells[0]) and not is_number(cells[0]))


def _are_labels(top: list[str], side: list[str]) -> bool:
    """Under an empty corner they must count evenly. If not, a value is missing there."""
    corner = top[0].lower()
    if len(top) < 2 or not side[0]:
        return False
    return ("x" in corner and "y" in corner) or (
        not corner and _is_even(top[1:]) and _is_even(side)
    )


def _is_even(labels: list[str]) -> bool:
    steps = np.diff([number(label, 0) for label in labels if is_number(label)])
    return bool(steps.all() and np.allclose(steps, steps[:1], rtol=_ROUNDED, atol=0))
