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
from .scanning import (
    Labels,
    Scanner,
    numbers,
    plain_bytes,
    records,
    renumber,
    truncated,
    unsupported,
)

# shape: {Gmsh's element type: its nodes}
_TYPES = {
    "point": {15: 1},
    "interval": {1: 2, 8: 3, 26: 4},
    "triangle": {2: 3, 9: 6, 21: 10},
    "quadrilateral": {3: 4, 16: 8, 10: 9, 36: 16},
    "tetrahedron": {4: 4, 11: 10, 29: 20},
    "hexahedron": {5: 8, 17: 20, 12: 27},
}
_REFUSED = dict.fromkeys((6, 13, 18), "prism") | dict.fromkeys((7, 14, 19), "pyramid")
_KINDS = {code: (shape, n) for shape, codes in _TYPES.items() for code, n in codes.items()}

# Their type, labels, nodes, tags, and places in their section.
type Elements = tuple[int, np.ndarray, np.ndarray, np.ndarray, np.ndarray]


def read(path: Path) -> MeshFile:
    sections = defaultdict(list)
    for name, body in _sections(plain_bytes(path)):
        sections[name].append(body)
    if "NOD" in sections:
        raise InputError("Gmsh format 1 is not supported. Save it as 4.1.")
    for name in ("MeshFormat", "Elements"):
        if name not in sections:
            raise InputError(f"it has no ${name} section: it is truncated, or no Gmsh mesh.")
    reader = _Reader(sections)
    labels, points = reader.nodes()
    blocks, element_labels = [], []
    for code, label, nodes, tags, origins in reader.elements():
        shape = _kind(code)[0]
        tags = np.where(tags == 0, NO_TAG, np.abs(tags))
        blocks.append(Block(shape, from_format("gmsh", shape, nodes), tags, origins=origins))
        element_labels.append(label)
    renumber(blocks, labels)
    file = MeshFile(points, blocks, names=_names(sections["PhysicalNames"]))
    for name, (owners, values) in reader.views("NodeData").items():
        file.point_arrays[name] = values[owners.positions(labels)]
    for name, (owners, values) in reader.views("ElementData").items():
        for block, label in zip(blocks, element_labels, strict=True):
            block.arrays[name] = values[owners.positions(label)]
    return file


def _sections(data: bytes) -> Iterator[tuple[str, bytes]]:
    start, position = re.compile(rb"\$(\w+)[ \t\r]*\n"), 0
    while match := start.search(data, position):
        end = data.find(
            b"$END" if match[1] in (b"NOD", b"ELM") else b"$End" + match[1], match.end()
        )
        if end < 0:
            raise truncated(f"the section ${match[1].decode()} has no end")
        yield match[1].decode(), data[match.end() : end]
        position = end + len(match[1]) + 4


def _kind(code: int) -> tuple[str, int]:
    if code not in _KINDS:
        raise unsupported(_REFUSED.get(code, f"{code} in Gmsh's numbers"))
    return _KINDS[code]


def _names(bodies: list[bytes]) -> Names:
    entries = re.findall(r'(\d+)[ \t]+(-?\d+)[ \t]+"(.*)"', decode(b"".join(bodies)))
    return {(int(dimension), abs(int(tag))): name for dimension, tag, name in entries}


class _Reader:
    def __init__(self, sections: dict[str, list[bytes]]) -> None:
        self._sections = sections
        line, _, rest = sections["MeshFormat"][0].partition(b"\n")
        if len(numbers(line)) != 3:
            raise truncated("$MeshFormat has not its three numbers")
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
        parts = [[np.empty(0, np.int64), np.empty((0, 3))]]
        for section in body:
            parts += (
                self._nodes_2(section, parametric) if self._version < 3 else self._nodes_4(section)
            )
        labels = np.concatenate([label.ravel() for label, _ in parts])
        return labels, np.concatenate([coordinates[:, :3] for _, coordinates in parts])

    def _nodes_2(self, body: bytes, parametric: bool) -> Iterator[list[np.ndarray]]:
        count, _, body = body.lstrip().partition(b"\n")
        scanner, total = self._scanner(body), Scanner(numbers(count)).one("i8")
        if not parametric:
            yield scanner.rows(total, ("i4", 1), ("f8", 3))
        for _ in range(total if parametric else 0):
            label, point, entity = scanner.rows(1, ("i4", 1), ("f8", 3), ("i4", 2))
            scanner.take(entity[0, 0] % 3, "f8")
            yield [label, point]
        scanner.finish(f"its {total} nodes")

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
        scanner.finish("the last block of a section")

    def elements(self) -> Iterator[Elements]:
        first, groups = 0, self._physical_groups() if self._version >= 4 else {}
        for body in self._sections["Elements"]:
            parts = list(
                self._elements_2(body) if self._version < 3 else self._elements_4(body, groups)
            )
            yield from ((*part[:4], first + part[4]) for part in parts)
            first += max((int(part[4].max(initial=-1)) + 1 for part in parts), default=0)

    def _elements_2(self, body: bytes) -> Iterator[Elements]:
        line, _, body = body.lstrip().partition(b"\n")
        scanner, total = self._scanner(body), Scanner(numbers(line)).one("i8")
        stream = scanner.take(scanner.remaining // (4 if self._binary else 1), "i4")
        listed = [*stream.tolist(), 0, 0]

        def length(at: int) -> int:
            first, second, tags = listed[at : at + 3]
            if self._binary:  # a type, a count and the number of tags lead a run of elements
                return 3 + abs(second) * (1 + abs(tags) + _kind(first)[1])
            return 3 + abs(tags) + _kind(second)[1]

        heads = records(stream, length)[:-1]
        codes, tag_counts = stream[heads + 1 - int(self._binary)], np.abs(stream[heads + 2])
        labels_at, tags_at = heads, heads + 3
        if self._binary:
            counts = np.abs(stream[heads + 1])
            sizes = (np.diff(heads, append=len(stream)) - 3) // np.maximum(counts, 1)
            run = np.repeat(np.arange(len(heads)), counts)
            labels_at = (
                heads[run]
                + 3
                + sizes[run] * (np.arange(len(run)) - (counts.cumsum() - counts)[run])
            )
            codes, tag_counts, tags_at = codes[run], tag_counts[run], labels_at + 1
        if len(codes) != total:
            raise truncated(f"{total} elements are announced, and {len(codes)} follow")
        for code in dict.fromkeys(codes.tolist()):
            own = np.flatnonzero(codes == code)
            nodes = stream[(tags_at + tag_counts)[own, None] + np.arange(_kind(code)[1])]
            tags = np.where(tag_counts[own] > 0, stream[tags_at[own]], 0)
            yield code, stream[labels_at[own]], nodes, tags, own

    def _elements_4(
        self, body: bytes, groups: dict[tuple[int, int], list[int]]
    ) -> Iterator[Elements]:
        scanner, first = self._scanner(body), 0
        kind = "i4" if self._version == 4 else self._size
        for dimension, entity, code, count in self._entity_blocks(scanner):
            labels, nodes = scanner.rows(count, (kind, 1), (kind, _kind(code)[1]))
            for tag in groups.get((dimension, entity)) or [0]:
                yield code, labels[:, 0], nodes, np.full(count, tag), first + np.arange(count)
            first += count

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
                scanner.finish(f"the last of its ${name}")
        return groups

    def views(self, section: str) -> dict[str, tuple[Labels, np.ndarray]]:
        """The labels that each covers, and their first values with a last row of NaN."""
        parts = defaultdict(list)
        for name, labels, values in map(self._data, self._sections[section]):
            parts[name].append((labels, values))
        views = {}
        for name, own in parts.items():
            values = np.vstack([*(rows for _, rows in own), np.full(own[0][1].shape[1], np.nan)])
            owners = Labels(np.concatenate([labels for labels, _ in own]))
            views[name] = owners, values[:, 0] if values.shape[1] == 1 else values
        return views

    def _data(self, body: bytes) -> tuple[str, np.ndarray, np.ndarray]:
        header = []
        for _ in ("strings", "reals", "integers"):
            count, body = body.split(b"\n", 1)
            *lines, body = body.split(b"\n", int(count))
            header.append(lines)
        width, count_of_rows = map(int, header[2][1:3])
        scanner = self._scanner(body)
        labels, values = scanner.rows(count_of_rows, ("i4", 1), ("f8", width))
        scanner.finish("the rows of a view")
        return (
            decode(header[0][0]).strip().strip('"') if header[0] else "data",
            labels[:, 0],
            values,
        )
