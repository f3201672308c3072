"""Tables as people type them and spreadsheets save them."""

import csv
import math
import re
from pathlib import Path

from ..errors import InputError
from .text import read_text

MAX_FILE_SIZE = 256 * 2**20
_QUOTED_CELL = re.compile(r'(?<![^\n,;\t])"(?:[^"]|""){0,1000}"(?![^\n,;\t])')
_FAILED = re.compile(r"#([\w/¡¿]+[!?]|N/?[ADBV]|#{3,})")
_TOTAL = re.compile(
    r"(?i)(grand |sub-?)?(totals?|totale|sums?|summe|somme|suma|gesamt\w*|mean|average|avg)\W*"
)

type Row = tuple[int, list[str]]  # the line's number, and its cells


def rows_of(path: Path) -> tuple[list[Row], str | None]:
    """Those that are not empty, comments included; and what separates their cells."""
    text = read_text(path, limit=MAX_FILE_SIZE)
    text = _QUOTED_CELL.sub(lambda match: match[0].replace("\n", " "), text)
    lines = [
        (index, line)
        for index, line in enumerate(text.replace("\0", "").split("\n"), start=1)
        if re.search(r"\w", line) and not line.lower().startswith("sep=")
    ]
    separator = _separator([line for _, line in lines if not line.lstrip().startswith("#")])
    return [(index, _split(line, separator)) for index, line in lines], separator


def without_comments(rows: list[Row]) -> list[Row]:
    """A cell whose formula has failed starts with # too. Its row stays, to be refused."""

    def is_comment(cells: list[str]) -> bool:
        has_failed = _FAILED.fullmatch(cells[0]) and any(map(is_number, cells))
        return cells[0].startswith("#") and not has_failed

    return [row for row in rows if not is_comment(row[1])]


def is_total(cells: list[str]) -> bool:
    """Whether a row's label says that it sums up the others."""
    return bool(_TOTAL.fullmatch(next(filter(None, cells), "")))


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
        raise InputError("this is no table that can be read. Save it as CSV.") from error
    cells = [cell.strip() for cell in cells]
    while len(cells) > 1 and not cells[-1]:
        cells.pop()
    return cells


def check_decimal_marks(rows: list[Row], separator: str | None) -> None:
    commas = [(line, cell) for line, row in rows for cell in row if "," in cell]
    if not commas:
        return
    mixed = any("." in cell for _, row in rows for cell in row)
    grouped = all(re.fullmatch(r"-?[1-9]\d{0,2},\d{3}", cell) for _, cell in commas)
    if mixed or (grouped and separator != ";"):
        line, cell = commas[0]
        raise InputError(
            f'line {line}: "{cell}" is ambiguous: its comma may mark decimals or thousands. '
            "Use one decimal mark throughout, and no thousands separators."
        )


def _value(cell: str) -> float:
    try:
        return float(cell.replace(",", ".").replace("−", "-").replace("_", "?"))
    except ValueError:
        return math.nan


def is_number(cell: str) -> bool:
    return math.isfinite(_value(cell))


def number(cell: str, line: int) -> float:
    if not is_number(cell):
        raise InputError(f'line {line}: "{cell[:40]}" is no finite number. Correct that row.')
    return _value(cell)
