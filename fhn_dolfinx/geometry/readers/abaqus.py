"""Abaqus input: nodes, elements, their sets and surfaces. meshio lacks most element names.

Sets and surfaces become tags, numbered from 1 in the order in which they appear.
"""

import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from ...errors import InputError
from ...process.text import read_text
from ..arrays import NO_TAG, MeshFile
from ..shapes import DIMENSION
from .scanning import blocks_of, renumber, truncated, unsupported

_FACES = {
    "triangle": ["01", "12", "20"],
    "quadrilateral": ["01", "12", "23", "30"],
    "tetrahedron": ["012", "031", "132", "230"],
    "hexahedron": ["0123", "4765", "0451", "1562", "2673", "3740"],
}
_BY_NODES = {
    1: {2: "interval", 3: "interval"},
    2: {3: "triangle", 6: "triangle", 4: "quadrilateral", 8: "quadrilateral", 9: "quadrilateral"},
    3: {4: "tetrahedron", 10: "tetrahedron", 8: "hexahedron", 20: "hexahedron", 27: "hexahedron"},
}
_MAX_INCLUDE_DEPTH = 8

type Card = tuple[str, dict[str, str], list[list[str]]]


def _lines(path: Path, depth: int = 0) -> Iterator[str]:
    for line in map(str.strip, read_text(path).split("\n")):
        if included := re.match(r'\*include\s*,\s*input\s*=\s*"?([^"]+)', line, re.IGNORECASE):
            other = path.parent / included[1]
            if not other.is_file() or depth > _MAX_INCLUDE_DEPTH:
                raise InputError(
                    f"its companion file {included[1]} is missing, or includes itself."
                )
            yield from _lines(other, depth + 1)
        elif line and not line.startswith("**"):
            yield line


def _cards(path: Path) -> list[Card]:
    cards: list[Card] = [("", {}, [])]
    for line in _lines(path):
        words = [word.strip() for word in line.split(",") if word.strip()]
        if line.startswith("*"):
            pairs = (word.partition("=") for word in words[1:])
            options = {key.strip().upper(): value.strip(' "') for key, _, value in pairs}
            cards.append((words[0][1:].strip().upper(), options, []))
        elif words:
            cards[-1][2].append(words)
    return cards


def _element_kind(name: str) -> tuple[str, int]:
    if re.match(r"(B|PIPE)[23][123]", name):
        return "interval", 3 if re.match(r"\D+.2", name) else 2
    if match := re.match(r"(?:T[23]D|DC1D|R2D)(\d)", name):
        dimension = 1
    elif match := re.match(r"\w*C3D(\d+)", name):
        dimension = 3
    else:
        match, dimension = re.match(r"(?:\w*[23]D|\D+)(\d)", name), 2
    if not match or int(match[1]) not in _BY_NODES[dimension]:
        raise unsupported(name)
    return _BY_NODES[dimension][int(match[1])], int(match[1])


def read(path: Path) -> MeshFile:
    nodes: dict[int, list[float]] = {}
    cells: dict[int, tuple[str, list[int]]] = {}
    sets: dict[str, list[int]] = {}
    groups: dict[str, list[tuple[str, list[int]]]] = {}

    def members(word: str) -> list[int]:
        word = word.rpartition(".")[2].strip('"')
        return [int(word)] if word.isdigit() else sets[word.upper()]

    def add_to_set(name: str, labels: list[int]) -> None:
        sets.setdefault(name.upper(), []).extend(labels)
        if not name.startswith("_"):  # CAE's own helpers for surfaces
            groups.setdefault(name, []).extend(cells[label] for label in labels if label in cells)

    for keyword, options, rows in _cards(path):
        words = [word for row in rows for word in row]
        if keyword == "NODE":
            if any(int(row[0]) in nodes for row in rows):
                raise InputError("it holds several parts. Write the input file without parts.")
            nodes.update({int(row[0]): [*map(float, row[1:]), 0, 0][:3] for row in rows})
        elif keyword == "ELEMENT":
            shape, size = _element_kind(options["TYPE"].upper())
            if len(words) % (size + 1):
                raise truncated("an element lacks nodes")
            table = np.array(words, np.int64).reshape(-1, size + 1)
            if (shape, size) == ("interval", 3):
                table = table[:, [0, 1, 3, 2]]
            cells.update({row[0]: (shape, row[1:]) for row in table.tolist()})
            if "ELSET" in options:
                add_to_set(options["ELSET"], table[:, 0].tolist())
        elif keyword == "ELSET" and "GENERATE" in options:
            spans = [range(int(row[0]), int(row[1]) + 1, int([*row, "1"][2])) for row in rows]
            add_to_set(options["ELSET"], [n for n in cells if any(n in span for span in spans)])
        elif keyword == "ELSET":
            add_to_set(options["ELSET"], [label for word in words for label in members(word)])
        elif keyword == "SURFACE" and options.get("TYPE", "ELEMENT").upper() == "ELEMENT":
            for row in (row for row in rows if re.fullmatch(r"[sS]\d", row[-1])):
                faces = [_face(*cells[label], int(row[1][1])) for label in members(row[0])]
                groups.setdefault(options["NAME"], []).extend(faces)

    tagged = [(*cell, tag) for tag, group in enumerate(groups.values(), 1) for cell in group]
    blocks = blocks_of([*((*cell, NO_TAG) for cell in cells.values()), *tagged])
    renumber(blocks, np.array(list(nodes), np.int64))
    names = {
        (DIMENSION[shape], tag): name
        for tag, (name, group) in enumerate(groups.items(), 1)
        for shape in {shape for shape, _ in group}
    }
    return MeshFile(np.reshape(list(nodes.values()), (-1, 3)), blocks, names=names)


def _face(shape: str, nodes: list[int], number: int) -> tuple[str, list[int]]:
    corners = [nodes[int(corner)] for corner in _FACES[shape][number - 1]]
    return _BY_NODES[DIMENSION[shape] - 1][len(corners)], corners
