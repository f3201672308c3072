"""openCARP: .pts, .elem and .lon, their binary twins, and .surf and .vtx as places."""

import re
from pathlib import Path

import numpy as np

from ...errors import located
from ...process.text import read_bytes
from ..arrays import FIBRES, NO_TAG, Arrays, Block, MeshFile
from .addenda import for_each_cell
from .scanning import (
    Scanner,
    companion,
    integers,
    numbers,
    records,
    table,
    truncated,
    unsupported,
    without_comments,
)
from .vtk_cells import vtk_blocks

# code: VTK's type and the number of nodes
_TYPES = {"Ln": (3, 2), "Tr": (5, 3), "Qd": (9, 4), "Tt": (10, 4), "Hx": (12, 8)}
_BINARY_CODES = ("Tt", "Hx", "Oc", "Py", "Pr", "Qd", "Tr", "Ln")
_REFUSED = {"Pr": "prism", "Py": "pyramid", "Oc": "octahedron"}
_HEADER = 1024  # bytes of text, before binary data
_TAG = "tag"


def read(path: Path) -> MeshFile:
    points_path, cells_path = _either(path, "pts"), _either(path, "elem")
    with located(points_path.name):
        if _is_binary(points_path):
            [count], scanner = _binary(points_path, 1)
        else:
            count = (scanner := Scanner(numbers(without_comments(points_path)))).one("i8")
        points = scanner.rows(count, ("f4", 3))[0]
        scanner.finish(f"its {count} nodes")
    with located(cells_path.name):
        if _is_binary(cells_path):
            file = MeshFile(points, _binary_cells(points, cells_path))
        else:
            header, *lines = _lines(cells_path) or [""]
            if Scanner(numbers(header)).one("i8") != len(lines):
                raise truncated(f"{header.strip()} cells are announced, and {len(lines)} follow")
            file = MeshFile(points, _text_cells(points, lines))
    if (fibres_path := _either(path, "lon", required=False)).is_file():
        with located(fibres_path.name):
            highest = [block for block in file.blocks if block.dimension == file.dimension]
            for block, twin in zip(highest, read_fibres(fibres_path, file).blocks, strict=True):
                block.arrays = twin.arrays
    return file


def _is_binary(path: Path) -> bool:
    return path.suffix.lower().startswith(".b")


def _either(path: Path, name: str, *, required: bool = True) -> Path:
    """Binary if the named file is, and else text; or the other kind, if only that is there."""
    suffixes = [f".{name}", f".b{name}"][:: -1 if _is_binary(path) else 1]
    found = filter(Path.is_file, (companion(path, suffix, required=False) for suffix in suffixes))
    return next(found, None) or companion(path, suffixes[0], required=required)


def _lines(path: Path) -> list[str]:
    return [*filter(str.strip, without_comments(path).split("\n"))]


def _binary(path: Path, counts: int) -> tuple[list[int], Scanner]:
    """The header has so many counts, and then 1 for big-endian data."""
    data = read_bytes(path)
    header = [*map(int, re.findall(rb"\d+", data[:_HEADER].partition(b"\0")[0]))]
    if len(header) <= counts or header[counts] > 1 or len(data) < _HEADER:
        raise truncated("it has no header with its size and byte order")
    return header[:counts], Scanner(data[_HEADER:], ">" if header[counts] else "<")


def _kind(code: str) -> tuple[int, int]:
    if code not in _TYPES:
        raise unsupported(_REFUSED.get(code, code[:20]))
    return _TYPES[code]


def _text_cells(points: np.ndarray, lines: list[str]) -> list[Block]:
    types: list[int] = []
    offsets, nodes, tags = [0], [], []
    for code, *words in map(str.split, lines):
        vtk_type, size = _kind(code)
        if len(words) - size not in (0, 1):
            raise truncated(f"cell {len(types)} has not {size} nodes and at most one tag")
        types.append(vtk_type)
        offsets.append(offsets[-1] + size)
        nodes.append(" ".join(words[:size]))
        tags.append(words[size] if len(words) > size else "nan")
    listed, given = integers(numbers(" ".join(nodes))), numbers(" ".join(tags))
    values = np.where(np.isnan(given), NO_TAG, integers(np.nan_to_num(given)))
    return _blocks(points, np.array(types), np.array(offsets), listed, values)


def _binary_cells(points: np.ndarray, path: Path) -> list[Block]:
    [count], scanner = _binary(path, 1)
    stream = scanner.take(scanner.remaining // 4, "i4")
    scanner.finish("its cells")

    def kind(code: int) -> tuple[int, int]:
        return _kind(_BINARY_CODES[code] if 0 <= code < len(_BINARY_CODES) else str(code))

    starts = records(stream, lambda at: 2 + kind(stream[at])[1], count)
    codes, which = np.unique(stream[starts[:-1]], return_inverse=True)
    types = np.array([kind(code)[0] for code in codes], int)[which]
    nodes = np.delete(stream, np.append(starts[:-1], starts[1:] - 1))
    return _blocks(points, types, starts - 2 * np.arange(count + 1), nodes, stream[starts[1:] - 1])


def _blocks(
    points: np.ndarray, types: np.ndarray, offsets: np.ndarray, nodes: np.ndarray, tags: np.ndarray
) -> list[Block]:
    blocks = vtk_blocks(points, types, offsets, nodes, {_TAG: tags})
    for block in blocks:
        block.tags = block.arrays.pop(_TAG)
        if block.shape == "hexahedron" and (np.abs(block.nodes) < len(points)).all():
            block.nodes = _untwisted(points, block.nodes)
    return blocks


def _untwisted(points: np.ndarray, nodes: np.ndarray) -> np.ndarray:
    """openCARP runs round a hexahedron's second face the other way; converters often do not."""
    turned = nodes[:, [0, 1, 2, 3, 4, 6, 5, 7]]

    def pillars(cells: np.ndarray) -> np.ndarray:
        return ((points[cells[:, 4:]] - points[cells[:, :4]]) ** 2).sum(axis=(1, 2))

    return np.where((pillars(turned) < pillars(nodes))[:, None], turned, nodes)


def read_fibres(path: Path, main: MeshFile) -> MeshFile:
    """A row of a fibre, or a fibre and a sheet, for each cell. A text's header is optional."""
    if _is_binary(path):
        (vectors, count), scanner = _binary(path, 2)
        rows = scanner.rows(count, ("f4", 3 * vectors))[0]
        scanner.finish(f"its {count} rows")
    else:
        lines = _lines(path)
        rows = table(lines[1:] if lines and len(lines[0].split()) == 1 else lines, least=3)
    if rows.shape[1] not in (3, 6, 9):
        raise truncated("each row needs three or six numbers")
    arrays: Arrays = dict(
        zip((FIBRES, "sheets"), np.hsplit(rows, rows.shape[1] // 3), strict=False)
    )
    return for_each_cell(main, arrays)


def read_surfaces(path: Path, main: MeshFile) -> MeshFile:
    """Each is a count, perhaps a name, and that many cells. Else it has the file's name."""
    lines, places = _lines(path), dict[str, list[Block]]()
    while lines:
        word, *name = lines[0].split(None, 1)
        if not word.isdigit() or int(word) >= len(lines):
            raise truncated(f'"{lines[0][:40]}" is not the count of the cells that follow')
        own, lines = lines[1 : 1 + int(word)], lines[1 + int(word) :]
        key = name[0].strip() if name else path.stem
        places.setdefault(key, []).extend(_text_cells(main.points, own) if own else [])
    return MeshFile(main.points, [], sets=places)


def read_site(path: Path, main: MeshFile) -> MeshFile:
    """A count, the name of a grid, and the numbers of nodes."""
    scanner = Scanner(numbers(re.sub(r"\b(intra|extra)\b", "", without_comments(path), count=1)))
    [nodes] = scanner.rows(scanner.one("i8"), ("i8", 1))
    scanner.finish(f"its {len(nodes)} nodes")
    return MeshFile(main.points, [], sets={path.stem: [Block("point", nodes)]})
