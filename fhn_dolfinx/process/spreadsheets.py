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
_MISSING = re.compile(rf"(?i)[-+]?(nan|inf|infinity)|n/?a|null|none|[-–?.*]+|{_FAILED.pattern}")
# A blank line, or one that is drawn across a table. Dashes and ? in cells are missing values.
_RULE = re.compile(r"(?!(\s*[-–?](?!\S))+\s*$)[^\w,;\t\"]*")
_TOTAL = re.compile(
    r"(?i)(grand |sub-?)?(totals?|totale|sums?|summe|somme|suma|gesamt\w*|mean|average|avg|all)\W*"
)

type Row = tuple[int, list[str]]  # the line's number, and its cells


def rows_of(path: Path) -> tuple[list[Row], str | None]:
    """With comments and rows of empty cells; and what separates their cells."""
    text = read_text(path, limit=MAX_FILE_SIZE)
    text = _QUOTED_CELL.sub(lambda match: match[0].replace("\n", " "), text)
    lines = [
        (index, line)
        for index, line in enumerate(text.replace("\0", "").split("\n"), start=1)
        if not (_RULE.fullmatch(line) or line.lower().startswith("sep="))
    ]
    worded = [line for _, line in lines if re.search(r"\w", line)]
    separator = _separator([x for x in worded if not re.match(r"\s*#(?!\d)", x)] or worded)
    return [(index, _split(index, line, separator)) for index, line in lines], separator


def without_comments(rows: list[Row]) -> list[Row]:
    """A cell whose formula has failed starts with # too. Its row stays, to be refused."""

    def is_comment(cells: list[str]) -> bool:
        is_data = any(map(is_number, cells)) or (is_gap(cells) and cells != ["#" * len(cells[0])])
        return not (_FAILED.fullmatch(cells[0]) and is_data)

    return [row for row in rows if not (row[1][0].startswith("#") and is_comment(row[1]))]


def is_gap(cells: list[str]) -> bool:
    """Whether a row stands for missing values, such as NaN or #N/A. It may have a label."""
    values = list(filter(None, cells[1:] or cells))
    return bool(values) and all(map(_MISSING.fullmatch, values))


def may_be_data(cells: list[str], width: int) -> bool:
    """Of a comment or a title in a table of this width."""
    numbers = sum(is_number(cell.lstrip("# ")) for cell in cells)
    return numbers > 0 and (2 * numbers >= len(cells) or len(cells) == width)


def in_words(lines: list[int]) -> str:
    return f"line(s) {', '.join(map(str, lines[:10]))}{', ...' * (len(lines) > 10)}"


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


def _split(index: int, line: str, separator: str | None) -> list[str]:
    if separator is None:
        return [cell.strip('"') for cell in line.split()]
    reader = csv.reader([line, ""], delimiter=separator, skipinitialspace=True)
    try:
        cells = next(reader)
    except csv.Error as error:
        raise InputError("this is no table that can be read. Save it as CSV.") from error
    if reader.line_num > 1 and not line.startswith("#"):
        raise InputError(f"line {index} opens a quotation mark, and does not close it. Close it.")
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
