"""Stanford's PLY, as text or binary. meshio misreads faces that have further properties."""

from collections import defaultdict
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ...errors import InputError
from ...process.text import decode
from ..arrays import Arrays, Block, MeshFile
from .scanning import Scanner, integers, not_read, numbers, plain_bytes, truncated
from .vtk_cells import POLYGON, STRIP, vtk_blocks

_TYPES = {
    **{"char": "i1", "uchar": "u1", "short": "i2", "ushort": "u2", "int": "i4", "uint": "u4"},
    **{"float": "f4", "double": "f8", "float32": "f4", "float64": "f8"},
    **{f"{sign}int{8 * n}": f"{sign or 'i'}{n}" for sign in ("", "u") for n in (1, 2, 4, 8)},
}
_ORDERS = {"ascii": "", "binary_little_endian": "<", "binary_big_endian": ">"}
_MOST_RUNS = 10_000  # of faces of one size, each of which costs a millisecond
_INDICES = ("vertex_indices", "vertex_index")


class _Property(NamedTuple):
    name: str
    kind: str
    count_kind: str | None  # of a list


class _Element(NamedTuple):
    name: str
    rows: int
    properties: list[_Property]


type Lists = dict[str, tuple[np.ndarray, np.ndarray]]  # their lengths, and all their entries


def read(path: Path) -> MeshFile:
    header, end, body = plain_bytes(path).partition(b"end_header")
    if not (header.lstrip().startswith(b"ply") and end):
        raise truncated('it has no header from "ply" to "end_header"')
    order, elements = _header(decode(header))
    body = body[2 if body.startswith(b"\r\n") and b"\r\n" in header else 1 :]
    scanner = Scanner(body, order) if order else Scanner(numbers(body))
    contents = {element.name: _records(scanner, element) for element in elements}
    scanner.finish("its last element")
    at_vertices = contents.pop("vertex", ({}, {}))[0]
    if not {"x", "y"} <= at_vertices.keys():
        raise InputError("it has no vertices with x and y. Export it again.")
    points = np.column_stack([at_vertices.pop(axis) for axis in "xyz" if axis in at_vertices])
    file = MeshFile(points.astype(float), [], at_vertices)
    for name, (arrays, lists) in contents.items():
        sizes, nodes = next((lists[key] for key in _INDICES if key in lists), ((), np.empty(0)))
        if len(sizes) and name not in ("face", "tristrips"):
            raise not_read(f'the element "{name}"', "Save its cells as faces.")
        if len(sizes):
            kind, offsets, nodes = POLYGON, np.append(0, np.cumsum(sizes)), integers(nodes)
            if name == "tristrips":  # −1 starts another
                ends = np.union1d(offsets, np.flatnonzero(nodes < 0))
                offsets = np.append(0, np.cumsum(nodes >= 0))[ends]
                kind, nodes, arrays = STRIP, nodes[nodes >= 0], {}
            types = np.full(len(offsets) - 1, kind)
            file.blocks += _in_order(vtk_blocks(file.points, types, offsets, nodes, arrays))
    return file


def _in_order(blocks: list[Block]) -> list[Block]:
    """That of the file, in which checkpoints of format 1 have the cells."""
    runs = []
    for block in blocks:
        assert block.origins is not None
        parts = np.split(
            np.arange(len(block.nodes)), 1 + np.flatnonzero(np.diff(block.origins) > 1)
        )
        runs += [(block.origins[rows[0]], block, rows) for rows in parts if len(rows)]
    if len(blocks) == 1 or len(runs) > _MOST_RUNS:
        return blocks
    return [block.rows(rows) for _, block, rows in sorted(runs, key=lambda run: run[0])]


def _header(text: str) -> tuple[str, list[_Element]]:
    order, elements = None, []
    for line in text.strip().split("\n")[1:]:
        match line.split():
            case ["format", name, _] if name in _ORDERS:
                order = _ORDERS[name]
            case ["element", name, count] if count.isdigit():
                elements.append(_Element(name, int(count), []))
            case ["property", kind, name] if elements and kind in _TYPES:
                elements[-1].properties.append(_Property(name, _TYPES[kind], None))
            case ["property", "list", size, kind, name] if elements and {size, kind} <= {*_TYPES}:
                elements[-1].properties.append(_Property(name, _TYPES[kind], _TYPES[size]))
            case [] | ["comment" | "obj_info", *_]:
                pass
            case _:
                raise not_read(f'the line "{line.strip()[:60]}" of its header')
    if order is None:
        raise truncated("its header names no format")
    return order, elements


def _records(scanner: Scanner, element: _Element) -> tuple[Arrays, Lists]:
    """In runs whose lists are as long as those of their first record."""
    parts: dict[str, list[np.ndarray]] = defaultdict(list)
    left, window = element.rows if element.properties else 0, element.rows
    while left:
        start, columns, lengths = scanner.position, list[tuple[str, int]](), {}
        for _, kind, count_kind in element.properties:
            width = 1
            if count_kind:
                lengths[len(columns)] = width = scanner.one(count_kind)
                columns.append((count_kind, 1))
            scanner.take(width, kind)
            columns.append((kind, width))
        size, scanner.position = scanner.position - start, start
        count = min(left, window, scanner.remaining // size)
        tables = scanner.rows(count, *columns, checked=False)
        for column, length in lengths.items():
            count = int(np.append(tables[column][:count, 0] != length, True).argmax())
        scanner.position, left, window = start + count * size, left - count, 2 * count + 8
        values = (table for column, table in enumerate(tables) if column not in lengths)
        for entry, table in zip(element.properties, values, strict=True):
            parts[entry.name].append(table[:count])
    arrays, lists = {}, {}
    for name, kind, count_kind in element.properties if parts else ():
        flat = np.concatenate([table.ravel() for table in parts[name]])
        flat = flat if kind[0] == "f" else integers(flat)
        if count_kind:
            lists[name] = np.concatenate([np.full(*table.shape) for table in parts[name]]), flat
        else:
            arrays[name] = flat
    return arrays, lists
