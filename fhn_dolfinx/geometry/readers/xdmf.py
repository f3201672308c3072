"""XDMF 2 and 3. Each rank reads its own rows of the HDF5 data.

meshio fails on lower-case names and on several grids; DOLFINx reads neither arrays nor mixed cells.
"""

import math
import re
from pathlib import Path
from xml.etree.ElementTree import Element, fromstring, tostring

from mpi4py import MPI

import h5py
import numpy as np

from ...errors import InputError
from ...parallel import share_of
from ...process.text import read_bytes, read_text
from ..arrays import Arrays, Block, MeshFile
from ..cleaning import NeedsWholeMesh
from ..shapes import from_format
from .pieces import joined
from .scanning import Scanner, companion, integers, numbers, truncated, unsupported
from .vtk_cells import POLY_LINE, POLY_VERTEX, POLYGON, vtk_blocks

_SHAPES = {
    "polyv": ("point", 1),
    **dict.fromkeys(("polyl", "edge", "line", "interval"), ("interval", 2)),
    "tri": ("triangle", 3),
    "quad": ("quadrilateral", 4),
    "tet": ("tetrahedron", 4),
    "hex": ("hexahedron", 8),
}
# Codes of a mixed topology: VTK's type, and the number of nodes (0 if the stream gives it).
_MIXED = {
    **{1: (POLY_VERTEX, 0), 2: (POLY_LINE, 0), 3: (POLYGON, 0), 4: (5, 3), 5: (9, 4), 6: (10, 4)},
    **{9: (12, 8), 34: (21, 3), 35: (28, 9), 36: (22, 6), 37: (23, 8), 38: (24, 10)},
    **{48: (25, 20), 50: (29, 27)},
}


def read(path: Path, comm: MPI.Comm) -> MeshFile:
    if path.suffix.lower() == ".h5":
        other = companion(path, ".xmf", required=False)
        path = other if other.is_file() else companion(path, ".xdmf")
    return _Reader(path, comm).mesh()


def _grids(parent: Element) -> list[Element]:
    """The uniform grids below an element; of a time series, the first."""
    children = parent.findall("Grid")
    if parent.get("CollectionType", "").lower() == "temporal":
        children = children[:1]
    return [grid for child in children for grid in _grids(child) or [child]]


class _Reader:
    def __init__(self, path: Path, comm: MPI.Comm) -> None:
        self._folder, self._comm = path.parent, comm
        self._root = fromstring(read_text(path).lstrip())

    def mesh(self) -> MeshFile:
        grids = [grid for domain in self._root.iter("Domain") for grid in _grids(domain)]
        grids.sort(key=lambda grid: grid.find("Geometry") is None)
        pieces: dict[bytes, MeshFile] = {}
        piece = None
        for grid in grids:
            # A grid without geometry or topology includes that of the grid before it.
            if (geometry := grid.find("Geometry")) is not None:
                key = b"".join(tostring(self._resolved(item)).strip() for item in geometry)
                if key not in pieces:
                    pieces[key] = MeshFile(self._points(geometry), [])
                piece = pieces[key]
            if piece is None:
                raise truncated("it has no geometry")
            piece.point_arrays.update(self._attributes(grid, "node"))
            if (topology := grid.find("Topology")) is not None:
                piece.blocks += self._blocks(topology, piece, self._attributes(grid, "cell"))
            elif piece.blocks:
                piece.blocks[0].arrays.update(self._attributes(grid, "cell"))
        if len(pieces) > 1 and self._comm.size > 1:
            raise NeedsWholeMesh
        return joined(list(pieces.values()))

    def _points(self, geometry: Element) -> np.ndarray:
        kind = (geometry.get("GeometryType") or geometry.get("Type") or "XYZ").upper()
        if kind in ("X_Y_Z", "X_Y"):
            return np.hstack([self._rows(item, 1) for item in geometry.findall("DataItem")])
        if kind not in ("XYZ", "XY", "X"):
            raise InputError(f"its geometry is {kind}. Save it as an unstructured grid.")
        return self._rows(geometry.findall("DataItem")[0], len(kind))

    def _attributes(self, grid: Element, centre: str) -> Arrays:
        arrays = {}
        for attribute in grid.findall("Attribute"):
            if attribute.get("Center", "Node").lower() == centre:
                kind = (attribute.get("AttributeType") or attribute.get("Type") or "").lower()
                item = self._resolved(attribute.findall("DataItem")[0])
                shape = _dimensions(item)
                width = 3 if kind == "vector" and len(shape) == 1 else math.prod(shape[1:])
                rows = self._rows(item, width)
                arrays[attribute.attrib["Name"]] = rows[:, 0] if width == 1 else rows
        return arrays

    def _blocks(self, topology: Element, piece: MeshFile, arrays: Arrays) -> list[Block]:
        kind = (topology.get("TopologyType") or topology.attrib["Type"]).lower()
        item = self._resolved(topology.findall("DataItem")[0])
        given = re.findall(r"\d+", kind) or [
            topology.get("NodesPerElement"),
            *_dimensions(item)[1:],
        ]
        width = int(next(filter(None, given), 0))
        compound = kind in ("mixed", "polygon") or (kind == "polyline" and width > 2)
        if compound and self._comm.size > 1:
            raise NeedsWholeMesh
        if kind == "mixed":
            return _mixed(piece, integers(self._rows(item, 1)[:, 0]).tolist(), arrays)
        if compound:
            rows = integers(self._rows(item, width))
            types = np.full(len(rows), POLYGON if kind == "polygon" else POLY_LINE)
            offsets = width * np.arange(len(rows) + 1)
            return vtk_blocks(piece.points, types, offsets, rows.ravel(), arrays)
        for prefix, (shape, corners) in _SHAPES.items():
            if kind.startswith(prefix):
                nodes = integers(self._rows(item, width or corners))
                nodes -= int(topology.get("BaseOffset", 0))
                return [Block(shape, from_format("vtk", shape, nodes), arrays=arrays)]
        raise unsupported(kind)

    def _resolved(self, item: Element) -> Element:
        reference = item.get("Reference")
        if reference is None:
            return item
        path = (item.text or "").strip() if reference == "XML" else reference
        return self._resolved(self._root.findall(re.sub(r"^/Xdmf", ".", path))[0])

    def _rows(self, item: Element, width: int) -> np.ndarray:
        """This rank's share of a data item, as a table of the given width."""
        item = self._resolved(item)
        form, text = item.get("Format", "XML").upper(), (item.text or "").strip()
        if form == "HDF":
            name, _, dataset = text.rpartition(":")
            with h5py.File(self._beside(name), "r", locking=False) as file:
                data = file[dataset]
                if data.shape[1:] == (width,):
                    return _native(data[share_of(self._comm, len(data))])
                values = _native(data[()])
        else:
            number_type = (item.get("NumberType") or item.get("DataType") or "Float").lower()
            size = 1 if "char" in number_type else item.get("Precision", 4)
            kind = (
                f"{'f' if number_type == 'float' else 'u' if number_type[0] == 'u' else 'i'}{size}"
            )
            if form == "XML":
                scanner = Scanner(numbers(text))
            else:
                order = ">" if item.get("Endian") == "Big" else "<"
                scanner = Scanner(read_bytes(self._beside(text))[int(item.get("Seek", 0)) :], order)
            values = scanner.take(math.prod(_dimensions(item)), kind)
        table = values.reshape(-1, width)
        return table[share_of(self._comm, len(table))]

    def _beside(self, name: str) -> Path:
        path = self._folder / name.strip()
        if not path.is_file():
            raise InputError(f"its companion file {name} is missing. Put it in the same folder.")
        return path


def _dimensions(item: Element) -> list[int]:
    return list(map(int, item.attrib["Dimensions"].split()))


def _native(values: np.ndarray) -> np.ndarray:
    return values.astype(float if values.dtype.kind == "f" else np.int64)


def _mixed(piece: MeshFile, stream: list[int], arrays: Arrays) -> list[Block]:
    types, offsets, nodes, position = [], [0], [], 0
    while position < len(stream):
        if stream[position] not in _MIXED:
            raise unsupported({7: "pyramid", 8: "wedge"}.get(stream[position], stream[position]))
        code, size = _MIXED[stream[position]]
        position += 1 if size else 2
        size = size or abs(stream[position - 1])
        types.append(code)
        offsets.append(offsets[-1] + size)
        nodes += stream[position : position + size]
        position += size
    return vtk_blocks(piece.points, np.array(types), np.array(offsets), np.array(nodes), arrays)
