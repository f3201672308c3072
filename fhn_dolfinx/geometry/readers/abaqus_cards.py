"""Abaqus input as cards: a keyword, its parameters and its lines of data."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ...errors import InputError
from ...process.text import read_text
from .scanning import integers, not_read, numbers, truncated, unsupported

_MOST_FILES = 200
# The keywords that make or move nodes or cells, and are not read. All others set up an analysis.
_REFUSED = (
    *("NGEN", "NFILL", "NCOPY", "NMAP", "ELGEN", "ELCOPY", "IMPORT", "IMPERFECTION", "ADJUST"),
    *("PARAMETERSHAPEVARIATION", "SYMMETRICMODELGENERATION", "MANIFEST", "MATRIXINPUT"),
)
_PARAMETERS = {
    "NODE": {"INPUT", "NSET", "SYSTEM"},
    "ELEMENT": {"INPUT", "TYPE", "ELSET"},
    "ELSET": {"ELSET", "GENERATE", "INSTANCE", "INTERNAL", "UNSORTED"},
    "NSET": {"NSET", "ELSET", "GENERATE", "INSTANCE", "INTERNAL", "UNSORTED"},
    "INSTANCE": {"NAME", "PART"},
    "SURFACE": {
        "NAME",
        "TYPE",
        "INTERNAL",
        "TRIM",
        "PROPERTY",
        "NOOFFSET",
        "NOTHICK",
        "SCALETHICK",
    },
}
# Patterns of element names, whose group is the number of nodes; and the dimension.
_FAMILIES = (
    (r"(?:A|D|DC|E|EM|FP?)?C3D(\d+)|Q3D(\d+)|(?:SC|CSS)(\d)|(?:COH|GK)3D(8)", 3),
    (r"(?:T[23]D|D?DC1D|DCC1D|AC1D|R2D|RB[23]D|RAX)(\d)", 1),
    (r"(?:CP[ES]G?|CG?AX|(?:A|D|DC|EM)C(?:2D|AX)|COH(?:2D|AX)|(?:SF)?M3D|R3D|DS|S)(\d)", 2),
    (r"STRI(\d)", 2),
)
_BY_NODES = {
    1: {2: "interval", 3: "interval"},
    2: {3: "triangle", 6: "triangle", 4: "quadrilateral", 8: "quadrilateral", 9: "quadrilateral"},
    3: {4: "tetrahedron", 10: "tetrahedron", 8: "hexahedron", 20: "hexahedron", 27: "hexahedron"},
}
_NO_TISSUE = re.compile(
    r"MASS|ROTARYI|HEATCAP|SPRING\w|DASHPOT\w|CONN[23]D2|DCOUP[23]D|JOINTC|D?GAP\w*"
)


class Card(NamedTuple):
    keyword: str  # in capitals, without spaces
    parameters: dict[str, str]
    lines: list[str]

    def words(self) -> Iterator[list[str]]:
        for line in self.lines:
            yield [word.strip().strip('"') for word in line.rstrip(", \t").split(",")]

    def padded(self, width: int) -> np.ndarray:
        """The first numbers of each line. One that is left out is 0."""
        rows = (
            (*(word or "0" for word in words), *["0"] * width)[:width] for words in self.words()
        )
        values = numbers(" ".join(map(" ".join, rows)))
        if len(values) != width * len(self.lines):
            raise truncated(f"numbers of *{self.keyword} lack a comma between them")
        return values.reshape(-1, width)

    def records(self, width: int) -> np.ndarray:
        """Integers, of which each record starts a line."""
        values = integers(numbers(" ".join(self.lines).replace(",", " ")))
        ends = np.cumsum([len(line.replace(",", " ").split()) for line in self.lines], dtype=int)
        if (
            len(values) % width
            or np.count_nonzero(np.unique(ends) % width == 0) != len(values) // width
        ):
            raise truncated(
                f"an element of type {self.parameters['TYPE']} has not {width - 1} nodes"
            )
        return values.reshape(-1, width)

    def required(self, name: str) -> str:
        if not self.parameters.get(name):
            raise InputError(f"*{self.keyword} lacks its parameter {name}. Export it again.")
        return self.parameters[name]


def element_kind(name: str) -> tuple[str, int] | None:
    """The shape and the number of nodes; None for a mass, a spring and the like."""
    if _NO_TISSUE.fullmatch(name):
        return None
    if beam := re.match(r"(?:B|PIPE)[23]([123])", name):
        return "interval", 3 if beam[1] == "2" else 2
    for pattern, dimension in _FAMILIES:
        if (match := re.match(pattern, name)) and (
            size := int(match[match.lastindex or 0])
        ) in _BY_NODES[dimension]:
            return _BY_NODES[dimension][size], size
    raise unsupported(name)


def _lines(path: Path, opened: list[Path]) -> Iterator[str]:
    if not path.is_file() or len(opened) > _MOST_FILES:
        raise InputError(f"its companion file {path.name} is missing, or includes itself.")
    opened.append(path)
    lines = (
        line for line in map(str.strip, read_text(path).split("\n")) if line and line[:2] != "**"
    )
    for line in lines:
        if line.startswith("*"):
            while line.endswith(",") and re.match(r"[^*]*=", following := next(lines, "")):
                line += following
            else:
                yield from _card_lines(line, path, opened)
                if line.endswith(",") and following:
                    yield from _card_lines(following, path, opened)
        else:
            yield line


def _card_lines(line: str, path: Path, opened: list[Path]) -> Iterator[str]:
    """With the lines of the file that it names."""
    card = _card(line) if line.startswith("*") else None
    if not card or card.keyword != "INCLUDE":
        yield line
    if card and card.keyword in ("INCLUDE", "NODE", "ELEMENT") and "INPUT" in card.parameters:
        yield from _lines(path.parent / card.parameters["INPUT"].replace("\\", "/"), opened)


def _card(line: str) -> Card:
    keyword, *words = re.findall(r'(?:"[^"]*"|[^,])+', line)
    pairs = (word.partition("=") for word in words if word.strip())
    parameters = {"".join(key.upper().split()): value.strip().strip('"') for key, _, value in pairs}
    return Card("".join(keyword[1:].upper().split()), parameters, [])


def cards_of(path: Path) -> list[Card]:
    cards: list[Card] = []
    for line in _lines(path, []):
        if line.startswith("*"):
            cards.append(card := _card(line))
            unknown = card.parameters.keys() - _PARAMETERS.get(card.keyword, card.parameters)
            if card.keyword in _REFUSED or unknown:
                what = ", ".join([f"*{card.keyword}", *sorted(unknown)])
                raise not_read(
                    what[:80], "Let Abaqus/CAE write the file with every node and element."
                )
        elif cards:
            cards[-1].lines.append(line)
    return cards
