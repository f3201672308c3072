"""Legacy VTK, unstructured or polydata, as text or binary. meshio exits on polydata."""

import re
from pathlib import Path
from urllib.parse import unquote

import numpy as np

from ...errors import InputError
from ..arrays import Arrays, MeshFile
from .scanning import Scanner, numbers, plain_bytes, truncated
from .vtk_cells import POLY_LINE, POLY_VERTEX, POLYGON, STRIP, vtk_blocks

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
}


class _Stream:
    def __init__(self, data: bytes) -> None:
        signature, _title, mode, self._data = data.split(b"\n", 3)
        if b"vtk" not in signature.lower():
            raise InputError('it does not start with "# vtk DataFile". Export it again.')
        self._binary = mode.strip().upper() == b"BINARY"
        self._position = 0

    def line(self) -> list[str]:
        """The words of the next line that has any, past metadata; none at the end."""
        match = re.compile(rb"\s*(?:METADATA(?s:.*?)(?:\n[ \t\r]*\n|\Z)\s*)?([^\n]*)\n?").match(
            self._data, self._position
        )
        assert match  # the pattern matches the empty string
        self._position = match.end()
        return match[1].decode("latin-1").split()

    def starts_with(self, word: bytes) -> bool:
        return self._data[self._position : self._position + 40].lstrip().upper().startswith(word)

    def take(self, count: int, type_name: str, width: int = 1) -> np.ndarray:
        kind = _TYPES[type_name.lower()]
        if self._binary:
            scanner = Scanner(self._data, ">")
            scanner.position = self._position
            values = scanner.rows(count, (kind, width))[0]
            self._position = scanner.position
        else:
            total = count * width
            words = self._data[self._position :].split(None, max(0, min(total, len(self._data))))
            self._position = len(self._data) - (len(words.pop()) if len(words) > total else 0)
            values = Scanner(numbers(b" ".join(words))).rows(count, (kind, width))[0]
        return values[:, 0] if width == 1 else values

    def skip_strings(self, count: int) -> None:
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
        listed, starts = stream.tolist(), [0]
        for _ in range(min(count, size)):
            starts.append(starts[-1] + 1 + abs(listed[starts[-1]]))
        if len(starts) != count + 1:
            raise truncated(f"{count} cells are announced, and fewer follow")
        return stream[starts[:-1]], np.delete(stream, starts[:-1])

    def attributes(self, key: str, words: list[str], count: int) -> Arrays:
        if key == "FIELD":
            arrays = {}
            for _ in range(int(words[1])):
                name, *layout = self.line()
                if layout and layout[2].lower().endswith("string"):
                    self.skip_strings(int(layout[0]) * int(layout[1]))
                elif layout:
                    arrays[unquote(name)] = self.take(int(layout[1]), layout[2], int(layout[0]))
            return arrays
        colour = "unsigned_char" if self._binary else "float"
        if key in ("LOOKUP_TABLE", "COLOR_SCALARS"):
            self.take(int(words[1]) * (4 if key == "LOOKUP_TABLE" else count), colour)
            return {}
        if key == "TEXTURE_COORDINATES":
            self.take(count, words[2], int(words[1]))
            return {}
        if key == "SCALARS" and self.starts_with(b"LOOKUP_TABLE"):
            self.line()
        width = int([*words, "1"][2]) if key == "SCALARS" else _WIDTHS[key]
        return {unquote(words[0]): self.take(count, words[1], width)}


def read(path: Path) -> MeshFile:
    stream = _Stream(plain_bytes(path))
    points, types = np.empty((0, 3)), None
    cells: dict[str, tuple[np.ndarray, np.ndarray]] = {}
    data: dict[str, Arrays] = {"POINT_DATA": {}, "CELL_DATA": {}, "DATASET": {}}
    owner, count = "DATASET", 0
    while line := stream.line():
        key, words = line[0].upper(), line[1:]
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
            data[owner].update(stream.attributes(key, words, count))
    keys = [key for key in ("CELLS", *_POLYDATA) if key in cells]
    if not keys or (types is None and "CELLS" in cells):
        raise truncated("its cells or their types are missing")
    if types is None:
        types = np.concatenate([np.full(len(cells[key][0]), _POLYDATA[key]) for key in keys])
    sizes, nodes = (np.concatenate([cells[key][part] for key in keys]) for part in (0, 1))
    blocks = vtk_blocks(points, types, np.r_[0, sizes.cumsum()], nodes, data["CELL_DATA"])
    return MeshFile(points, blocks, data["POINT_DATA"])
