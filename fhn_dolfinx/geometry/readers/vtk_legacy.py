"""Legacy VTK, unstructured or polydata, as text or binary. meshio exits on polydata."""

import re
from pathlib import Path
from urllib.parse import unquote

import numpy as np

from ...errors import InputError
from ..arrays import Arrays, MeshFile
from .scanning import Scanner, not_read, numbers, plain_bytes, records, truncated
from .vtk_cells import POLY_LINE, POLY_VERTEX, POLYGON, STRIP, vtk_blocks

_START = re.compile(rb"(?i)(?=.*vtk).*\n.*\n\s*(ASCII|BINARY)\b")  # signature, title and mode
_TYPES = {
    **{"char": "i1", "signed_char": "i1", "short": "i2", "int": "i4", "long": "i8"},
    **{"unsigned_char": "u1", "unsigned_short": "u2", "unsigned_int": "u4", "unsigned_long": "u8"},
    **{"float": "f4", "double": "f8", "vtkidtype": "i4", "bit": "u1"},
    **{f"vtktypeint{8 * n}": f"i{n}" for n in (1, 2, 4, 8)},
    **{f"vtktypeuint{8 * n}": f"u{n}" for n in (1, 2, 4, 8)},
}
# In the order in which cell data counts them.
_POLYDATA = {
    "VERTICES": POLY_VERTEX,
    "LINES": POLY_LINE,
    "POLYGONS": POLYGON,
    "TRIANGLE_STRIPS": STRIP,
}
_WIDTHS = {
    "VECTORS": 3,
    "NORMALS": 3,
    "TENSORS": 9,
    "TENSORS6": 6,
    "GLOBAL_IDS": 1,
    "PEDIGREE_IDS": 1,
    "EDGE_FLAGS": 1,
}


class Stream:
    def __init__(self, data: bytes) -> None:
        if not (start := _START.match(data)):
            raise InputError(
                'it does not start with "# vtk DataFile", a title and a mode. Export it again.'
            )
        self._binary = start[1].upper() == b"BINARY"
        self._data, self._position = data + b"\n\n\n", start.end()

    def line(self) -> list[str]:
        """The words of the next line that has any; none at the end."""
        match = re.compile(rb"\s*([^\n]*)\n?").match(self._data, self._position)
        assert match  # the pattern matches the empty string
        self._position = match.end()
        return match[1].decode("latin-1").split()

    def _raw_line(self) -> bytes:
        start, end = self._position, self._data.find(b"\n", self._position)
        self._position = end + 1 or len(self._data)
        return self._data[start : self._position].strip()

    def _skip_metadata(self, width: int) -> None:
        """An empty line ends it, unless it stands for a component without a name."""
        if self.starts_with(b"METADATA"):
            self.line()
            while line := self._raw_line():
                for _ in range(
                    min(width, len(self._data)) if line.upper() == b"COMPONENT_NAMES" else 0
                ):
                    self._raw_line()

    def starts_with(self, word: bytes) -> bool:
        return self._data[self._position : self._position + 40].lstrip().upper().startswith(word)

    def take(self, count: int, type_name: str, width: int = 1) -> np.ndarray:
        if type_name.lower().endswith("string"):
            self._skip_strings(count * width)
            self._skip_metadata(width)
            return np.empty(0)
        if (kind := _TYPES.get(type_name.lower())) is None:
            raise not_read(f'the type "{type_name[:20]}"')
        if self._binary and type_name.lower() == "bit":
            packed = self.take(-(-count * width // 8), "unsigned_char").astype(np.uint8)
            values = np.unpackbits(packed)[: count * width].reshape(count, width).astype(int)
        elif self._binary:
            scanner = Scanner(self._data, ">")
            scanner.position = self._position
            values = scanner.rows(count, (kind, width))[0]
            self._position = scanner.position
        else:
            total = count * width
            words = self._data[self._position :].split(None, max(0, min(total, len(self._data))))
            self._position = len(self._data) - (len(words.pop()) if len(words) > total else 0)
            values = Scanner(numbers(b" ".join(words))).rows(count, (kind, width))[0]
        self._skip_metadata(width)
        return values[:, 0] if width == 1 else values

    def _skip_strings(self, count: int) -> None:
        for _ in range(min(count, len(self._data))):
            if self._binary:
                size = (8, 4, 2, 1)[self._data[self._position] >> 6]
                header = self._data[self._position : self._position + size]
                self._position += size + int.from_bytes(header) % 2 ** (8 * size - 2)
            else:
                self._position = self._data.index(b"\n", self._position) + 1

    def cells(self, count: int, size: int) -> tuple[np.ndarray, np.ndarray]:
        """The number of nodes of each cell, and all of them."""
        if self.starts_with(b"OFFSETS"):
            offsets = self.take(count, self.line()[1])
            return np.diff(offsets), self.take(size, self.line()[1])
        stream = self.take(size, "int")
        listed = stream.tolist()
        starts = records(stream, lambda at: 1 + abs(listed[at]), count)[:-1]
        return stream[starts], np.delete(stream, starts)

    def attributes(self, key: str, words: list[str], count: int) -> Arrays:
        """Those that hold numbers."""
        if key == "FIELD":
            arrays = {}
            for _ in range(int(words[1])):
                name, *layout = self.line() or [""]
                if len(layout) != 3 and name != "NULL_ARRAY":
                    raise truncated(f"{words[1]} arrays are announced, and fewer follow")
                if layout:
                    arrays[unquote(name)] = self.take(int(layout[1]), layout[2], int(layout[0]))
            return {name: values for name, values in arrays.items() if len(values)}
        colour = "unsigned_char" if self._binary else "float"
        if key == "LOOKUP_TABLE":
            self.take(4 * int(words[1]), colour)
            return {}
        if key == "COLOR_SCALARS":  # as VTK writes all active scalars that are bytes
            values = self.take(count, colour, int(words[1]))
            return {
                unquote(words[0]): values if self._binary else np.rint(255 * values).astype(int)
            }
        if key == "TEXTURE_COORDINATES":
            self.take(count, words[2], int(words[1]))
            return {}
        if key != "SCALARS" and key not in _WIDTHS:
            is_number = re.match(r"[-+.\d]", key)
            raise (
                truncated("more numbers follow an array")
                if is_number
                else not_read(f"the keyword {key[:30]}")
            )
        if key == "SCALARS" and self.starts_with(b"LOOKUP_TABLE"):
            self.line()
        values = self.take(
            count, words[1], int([*words, "1"][2]) if key == "SCALARS" else _WIDTHS[key]
        )
        return {unquote(words[0]): values} if len(values) else {}


def read(path: Path) -> MeshFile:
    stream = Stream(plain_bytes(path))
    points, types = np.empty((0, 3)), None
    cells: dict[str, tuple[np.ndarray, np.ndarray]] = {}
    data: dict[str, Arrays] = {"POINT_DATA": {}, "CELL_DATA": {}, "DATASET": {}}
    owner, count, seen, not_fibres = "DATASET", 0, set[str](), set[str]()
    while line := stream.line():
        key, words = line[0].upper(), line[1:]
        if key in seen and key in ("DATASET", "POINTS", "CELLS", "CELL_TYPES", *_POLYDATA):
            raise not_read(f"a second section of {key}")
        seen.add(key)
        if key == "DATASET":
            if words[0].upper() not in ("UNSTRUCTURED_GRID", "POLYDATA"):
                raise InputError(f"it holds {words[0]}. Save it as an unstructured grid.")
        elif key == "POINTS":
            points = stream.take(int(words[0]), words[1], 3)
        elif key == "CELLS" or key in _POLYDATA:
            cells[key] = stream.cells(int(words[0]), int(words[1]))
        elif key == "CELL_TYPES":
            types = stream.take(int(words[0]), "int")
        elif key in data:
            owner, count = key, int(words[0])
        else:
            data[owner].update(arrays := stream.attributes(key, words, count))
            not_fibres.update(arrays if key in ("NORMALS", "COLOR_SCALARS") else ())
    keys = [key for key in ("CELLS", *_POLYDATA) if key in cells]
    if not keys or (types is None and "CELLS" in cells):
        raise truncated("its cells or their types are missing")
    if types is None:
        types = np.concatenate([np.full(len(cells[key][0]), _POLYDATA[key]) for key in keys])
    sizes, nodes = (np.concatenate([cells[key][part] for key in keys]) for part in (0, 1))
    blocks = vtk_blocks(points, types, np.r_[0, sizes.cumsum()], nodes, data["CELL_DATA"])
    return MeshFile(points, blocks, data["POINT_DATA"], not_fibres=not_fibres)
