"""Gmsh 2.2, 4.0 and 4.1, as text or binary.

meshio and DOLFINx refuse parametric nodes, gaps in node numbers or missing physical groups, and
keep one tag of a cell that has several.
"""

import re
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from ...errors import InputError
from ...process.text import decode
from ..arrays import NO_TAG, Block, MeshFile, Names
from ..shapes import from_format
from .scanning import Scanner, numbers, plain_bytes, positions, renumber, truncated, unsupported

# shape: {Gmsh's element type: its nodes}
_TYPES = {
    "point": {15: 1},
    "interval": {1: 2, 8: 3, 26: 4},
    "triangle": {2: 3, 9: 6, 21: 10},
    "quadrilateral": {3: 4, 16: 8, 10: 9, 36: 16},
    "tetrahedron": {4: 4, 11: 10, 29: 20},
    "hexahedron": {5: 8, 17: 20, 12: 27},
}
_KINDS = {code: (shape, n) for shape, codes in _TYPES.items() for code, n in codes.items()}

type Elements = tuple[int, np.ndarray, np.ndarray, np.ndarray]  # type, labels, nodes, tags


def read(path: Path) -> MeshFile:
    sections = defaultdict(list)
    for name, body in _sections(plain_bytes(path)):
        sections[name].append(body)
    for name in ("MeshFormat", "Elements"):
        if name not in sections:
            raise InputError(f"it has no ${name} section: it is truncated, or no Gmsh mesh.")
    reader = _Reader(sections)
    labels, points = reader.nodes()
    blocks, element_labels = [], []
    for code, label, nodes, tags in reader.elements():
        shape = _kind(code)[0]
        tags = np.where(tags == 0, NO_TAG, np.abs(tags))
        blocks.append(Block(shape, from_format("gmsh", shape, nodes), tags))
        element_labels.append(label)
    renumber(blocks, labels)
    file = MeshFile(points, blocks, names=_names(sections["PhysicalNames"]))
    for name, owners, values in map(reader.data, sections["NodeData"]):
        file.point_arrays[name] = values[positions(owners, labels)]
    for name, owners, values in map(reader.data, sections["ElementData"]):
        for block, label in zip(blocks, element_labels, strict=True):
            block.arrays[name] = values[positions(owners, label)]
    return file


def _sections(data: bytes) -> Iterator[tuple[str, bytes]]:
    start, position = re.compile(rb"\$(\w+)[ \t\r]*\n"), 0
    while match := start.search(data, position):
        end = data.find(b"$End" + match[1], match.end())
        if end < 0:
            raise truncated(f"the section ${match[1].decode()} has no end")
        yield match[1].decode(), data[match.end() : end]
        position = end + len(match[1]) + 4


def _kind(code: int) -> tuple[str, int]:
    if code not in _KINDS:
        raise unsupported({6: "prism", 7: "pyramid"}.get(code, code))
    return _KINDS[code]


def _names(bodies: list[bytes]) -> Names:
    entries = re.findall(r'(\d+)[ \t]+(-?\d+)[ \t]+"(.*)"', decode(b"".join(bodies)))
    return {(int(dimension), abs(int(tag))): name for dimension, tag, name in entries}


class _Reader:
    def __init__(self, sections: dict[str, list[bytes]]) -> None:
        self._sections = sections
        line, _, rest = sections["MeshFormat"][0].partition(b"\n")
        self._version, self._binary, size = numbers(line)
        if not (2 <= self._version < 3 or 4 <= self._version <= 4.1):
            raise InputError(f"Gmsh format {self._version} is not supported. Save it as 4.1.")
        self._byte_order = ">" if rest.startswith(b"\0\0\0\1") else "<"
        self._size = "u4" if size == 4 and self._version == 4.1 else "u8"

    def _scanner(self, body: bytes) -> Scanner:
        return Scanner(body, self._byte_order) if self._binary else Scanner(numbers(body))

    def nodes(self) -> tuple[np.ndarray, np.ndarray]:
        parametric = "ParametricNodes" in self._sections
        body = self._sections["ParametricNodes" if parametric else "Nodes"]
        if not body:
            raise truncated("it has no $Nodes section")
        parts = list(
            self._nodes_2(body[0], parametric) if self._version < 3 else self._nodes_4(body[0])
        )
        labels = np.concatenate([label.ravel() for label, _ in parts])
        return labels, np.concatenate([coordinates[:, :3] for _, coordinates in parts])

    def _nodes_2(self, body: bytes, parametric: bool) -> Iterator[list[np.ndarray]]:
        count, _, body = body.lstrip().partition(b"\n")
        scanner = self._scanner(body)
        if not parametric:
            yield scanner.rows(int(count), ("i4", 1), ("f8", 3))
        for _ in range(int(count) if parametric else 0):
            label, point, entity = scanner.rows(1, ("i4", 1), ("f8", 3), ("i4", 2))
            scanner.take(entity[0, 0] % 3, "f8")
            yield [label, point]

    def _nodes_4(self, body: bytes) -> Iterator[list[np.ndarray]]:
        scanner = self._scanner(body)
        for dimension, _, parametric, count in self._entity_blocks(scanner):
            width = 3 + (dimension if parametric else 0)
            if self._version == 4:
                yield scanner.rows(count, ("i4", 1), ("f8", width))
            else:
                yield [scanner.take(count, self._size), *scanner.rows(count, ("f8", width))]

    def _entity_blocks(self, scanner: Scanner) -> Iterator[tuple[int, int, int, int]]:
        """Dimension and tag of each block's entity, its type or parametric flag, and its size."""
        for _ in range(scanner.take(2 if self._version == 4 else 4, self._size)[0]):
            first, second, kind = scanner.take(3, "i4").tolist()
            dimension, tag = (second, first) if self._version == 4 else (first, second)
            yield dimension, tag, kind, scanner.one(self._size)

    def elements(self) -> Iterator[Elements]:
        body = self._sections["Elements"][0]
        return self._elements_2(body) if self._version < 3 else self._elements_4(body)

    def _elements_2(self, body: bytes) -> Iterator[Elements]:
        line, _, body = body.lstrip().partition(b"\n")
        scanner = self._scanner(body)
        stream = scanner.take(len(body) // 4 if self._binary else len(body.split()), "i4").tolist()
        rows, position, remaining = defaultdict(list), 0, int(line)
        while remaining > 0 and position + 3 <= len(stream):
            first, second, tag_count = stream[position : position + 3]
            code, count = (first, second) if self._binary else (second, 1)
            position += 3
            for _ in range(count if tag_count >= 0 else 0):
                start = position + int(self._binary)
                label = stream[position] if self._binary else first
                position = start + tag_count + _kind(code)[1]
                if position > len(stream):
                    break
                tag = stream[start] if tag_count else 0
                rows[code].append([label, tag, *stream[start + tag_count : position]])
                remaining -= 1
        if remaining or position != len(stream):
            raise truncated(f"{int(line)} elements are announced, and another number follows")
        for code, table in rows.items():
            array = np.array(table, np.int64)
            yield code, array[:, 0], array[:, 2:], array[:, 1]

    def _elements_4(self, body: bytes) -> Iterator[Elements]:
        groups, scanner = self._physical_groups(), self._scanner(body)
        kind = "i4" if self._version == 4 else self._size
        for dimension, entity, code, count in self._entity_blocks(scanner):
            labels, nodes = scanner.rows(count, (kind, 1), (kind, _kind(code)[1]))
            for tag in groups.get((dimension, entity)) or [0]:
                yield code, labels[:, 0], nodes, np.full(count, tag)

    def _physical_groups(self) -> dict[tuple[int, int], list[int]]:
        groups = {}
        for name in ("Entities", "PartitionedEntities"):
            for scanner in map(self._scanner, self._sections[name]):
                if partitioned := name == "PartitionedEntities":
                    scanner.one(self._size)
                    scanner.take(2 * scanner.one(self._size), "i4")
                for dimension, count in enumerate(scanner.take(4, self._size)):
                    for _ in range(count):
                        entity, parent = scanner.one("i4"), dimension
                        if partitioned:
                            parent = scanner.take(2, "i4")[0]
                            scanner.take(scanner.one(self._size), "i4")
                        scanner.take(3 if dimension == 0 and self._version > 4 else 6, "f8")
                        tags = scanner.take(scanner.one(self._size), "i4").tolist()
                        # The cut between two partitions carries the tags of what it cuts.
                        groups[dimension, entity] = tags if parent == dimension else []
                        scanner.take(scanner.one(self._size) if dimension else 0, "i4")
        return groups

    def data(self, body: bytes) -> tuple[str, np.ndarray, np.ndarray]:
        """A view's name, the labels that it covers, and their values with a last row of NaN."""
        header = []
        for _ in ("strings", "reals", "integers"):
            count, body = body.split(b"\n", 1)
            *lines, body = body.split(b"\n", int(count))
            header.append(lines)
        width, count_of_rows = map(int, header[2][1:3])
        labels, values = self._scanner(body).rows(count_of_rows, ("i4", 1), ("f8", width))
        values = np.vstack([values, np.full(width, np.nan)])
        name = decode(header[0][0]).strip().strip('"') if header[0] else "data"
        return name, labels[:, 0], values[:, 0] if width == 1 else values
