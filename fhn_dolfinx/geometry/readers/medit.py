"""Medit, as text or binary. meshio needs a line for each count, and knows few keywords."""

import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from ...errors import InputError, located, warn
from ...process.text import read_bytes
from ..arrays import Block, MeshFile
from .ordering import by_position
from .scanning import (
    Scanner,
    integers,
    not_read,
    numbers,
    truncated,
    unsupported,
    without_comments,
)

# keyword: its binary code, its shape and its nodes
_CELLS = {
    **{"edges": (5, "interval", 2), "edgesp2": (25, "interval", 3)},
    **{"triangles": (6, "triangle", 3), "trianglesp2": (24, "triangle", 6)},
    **{"quadrilaterals": (7, "quadrilateral", 4), "quadrilateralsq2": (27, "quadrilateral", 9)},
    **{"tetrahedra": (8, "tetrahedron", 4), "tetrahedrap2": (30, "tetrahedron", 10)},
    **{"hexahedra": (10, "hexahedron", 8), "hexahedraq2": (33, "hexahedron", 27)},
}
_DIMENSION, _VERTICES, _END = 3, 4, 54
_OTHER_CELLS = {
    **{9: "prism", 49: "pyramid", 46: "polyhedron", 47: "polygon", 86: "prism", 87: "pyramid"},
    **dict.fromkeys(range(88, 102), "P3, Q3, P4 or Q4"),
}
# They steer a mesher, hold results, or say in words what `by_position` finds.
_HARMLESS = re.compile(
    r"meshversionformatted|required.*|corners|ridges|normal.*|tangent.*|.*on(geometric|support).*"
    r"|.*solat.*|identi.*|geometry|meshsupport.*|angleofcornerbound|boundingbox|time.*|iterations.*"
    r"|comments|parallel.*|subdomainfrom.*|periodic.*|.*ordering|.*globalid|.*communicator.*"
)

type Section = tuple[str, np.ndarray, np.ndarray]  # keyword, rows, references


def read(path: Path) -> MeshFile:
    is_binary = path.suffix.lower() == ".meshb"
    sections = list(_binary(path) if is_binary else _text(path))
    vertices = [rows for keyword, rows, _ in sections if keyword == "vertices"]
    if len(vertices) != 1:
        raise truncated(f"it has {len(vertices)} sections of vertices, where one belongs")
    blocks, is_tagged = [], any(k != "vertices" and tags.any() for k, _, tags in sections)
    for keyword, rows, tags in sections:
        if keyword != "vertices" and len(rows):
            shape = _CELLS[keyword][1]
            nodes = by_position(shape, vertices[0], integers(rows) - 1)
            own = tags.any() or (is_binary and is_tagged)
            blocks.append(Block(shape, nodes, integers(tags) if own else None))
    return MeshFile(vertices[0], blocks)


def _text(path: Path) -> Iterator[Section]:
    text = re.sub(r'"[^"\n]*"', "", without_comments(path))
    before, *parts = re.split(r"(?<!\S)(?!(?i:nan|inf))([A-Za-z]{3}\w*)", text)
    if before.strip():
        raise InputError("it does not start with a keyword of Medit's. Export it again.")
    dimension = None
    for name, body in zip(parts[::2], parts[1::2], strict=True):
        keyword = name.lower()
        if keyword == "end":
            return
        if keyword == "dimension":
            dimension = Scanner(numbers(body)).one("i8")
        elif keyword == "vertices" or keyword in _CELLS:
            with located(name):
                yield keyword, *_rows(keyword, numbers(body), dimension)
        elif not (_HARMLESS.fullmatch(keyword) or body.strip() == "0"):
            is_cell = re.match("prism|pyram|penta|poly|edges|tria|quad|tetra|hexa", keyword)
            raise unsupported(name) if is_cell else not_read(f"the keyword {name[:40]}")
    warn(f'{path}: it has no "End", and may be cut short.')


def _rows(keyword: str, values: np.ndarray, dimension: int | None) -> tuple[np.ndarray, np.ndarray]:
    """Gmsh puts cells of second order under the keywords of the first, so the width may vary."""
    count = Scanner(values).one("i8")
    if keyword == "vertices" and dimension not in (1, 2, 3):
        raise truncated("no Dimension of 2 or 3 comes before them")
    shape = _CELLS[keyword][1] if keyword in _CELLS else None
    widths = [size for _, own, size in _CELLS.values() if own == shape] or [dimension or 0]
    widths += {"quadrilateral": [8], "hexahedron": [20]}.get(shape or "", [])
    for width in widths:
        if len(values) - 1 == count * (width + 1):
            rows = values[1:].reshape(count, width + 1)
            return rows[:, :-1], rows[:, -1]
    raise truncated(f"{count} entries are announced, and {len(values) - 1} numbers follow")


def _binary(path: Path) -> Iterator[Section]:
    data = read_bytes(path)
    scanner = Scanner(data, "<" if data.startswith(b"\1") else ">")
    mark, version = scanner.take(2, "i4")
    if mark != 1 or version not in (1, 2, 3, 4):
        raise InputError("it does not start as a binary Medit file of version 1 to 4 does.")
    real, whole = "f4" if version == 1 else "f8", "i8" if version == 4 else "i4"
    keywords, dimension = {code: keyword for keyword, (code, _, _) in _CELLS.items()}, 0
    while (code := scanner.one("i4")) != _END:
        following = scanner.one("i8" if version >= 3 else "i4")
        if code == _DIMENSION:
            dimension = scanner.one("i4")
        elif code == _VERTICES or code in keywords:
            keyword = keywords.get(code, "vertices")
            columns = (whole, _CELLS[keyword][2]) if code in keywords else (real, dimension)
            rows, tags = scanner.rows(scanner.one(whole), columns, (whole, 1))
            yield keyword, rows, tags[:, 0]
        elif code in _OTHER_CELLS and scanner.one(whole):
            raise unsupported(_OTHER_CELLS[code])
        elif following < scanner.position or not 0 < code < 256:
            raise truncated(f"the keyword with the code {code} leads to no other")
        else:
            scanner.position = following
