"""VTU and VTP, whole or in pieces. meshio leaves out voxels, polylines, strips and polydata."""

import base64
import binascii
import itertools
import lzma
import re
import zlib
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from xml.etree import ElementTree

import numpy as np

from ...errors import InputError, located
from ...process.text import decode
from ..arrays import Arrays, MeshFile
from .pieces import joined
from .scanning import Scanner, integers, not_read, numbers, plain_bytes, truncated
from .vtk_cells import POLY_LINE, POLY_VERTEX, POLYGON, STRIP, vtk_blocks
from .xml_tree import parsed

_POLYDATA = {"Verts": POLY_VERTEX, "Lines": POLY_LINE, "Polys": POLYGON, "Strips": STRIP}
_NUMBERS = re.compile(r"U?Int(8|16|32|64)|Float(32|64)")
_MOST_INFLATION = 2**14  # of a block. Only LZMA passes 1,100, on zeros


def _lz4(data: bytes, size: int) -> bytes:
    import lz4.block

    try:
        return lz4.block.decompress(data, uncompressed_size=size)
    except lz4.block.LZ4BlockError:
        return b""


_INFLATERS: dict[str, Callable[[bytes, int], bytes]] = {
    "vtkZLibDataCompressor": lambda data, size: zlib.decompressobj().decompress(data, size + 1),
    "vtkLZMADataCompressor": lambda data, size: lzma.LZMADecompressor().decompress(data, size + 1),
    "vtkLZ4DataCompressor": _lz4,
}


def opened(path: Path) -> tuple[ElementTree.Element, "Decoder"]:
    markup, marker, appendix = plain_bytes(path).partition(b"<AppendedData")
    root = parsed(decode(markup) + ("</VTKFile>" if marker else ""))
    return root, Decoder(root, appendix)


def read(path: Path, *, is_piece: bool = False) -> MeshFile:
    root, decoder = opened(path)
    kind = root.get("type", "no VTK data")
    if kind in ("PUnstructuredGrid", "PPolyData") and not is_piece:
        return joined([_source(path, piece.get("Source", "")) for piece in root.iter("Piece")])
    if kind not in ("UnstructuredGrid", "PolyData"):
        raise InputError(f"it holds {kind[:40]}. Save it as an unstructured grid.")
    return joined([_piece(piece, decoder) for piece in root.iter("Piece")])


def _source(path: Path, name: str) -> MeshFile:
    if not (other := path.parent / name.replace("\\", "/")).is_file():
        raise InputError(f"its companion file {name} is missing. Put it where this file says.")
    with located(name):
        return read(other, is_piece=True)


def _piece(piece: ElementTree.Element, decoder: "Decoder") -> MeshFile:
    def arrays(parent: str) -> Arrays:
        found: Arrays = {}
        for element in piece.findall(f"{parent}/DataArray"):
            # Of an array with several time steps, the first.
            if (
                element.get("type") not in ("String", "Bit")
                and element.get("Name", "") not in found
            ):
                found[element.get("Name", "")] = decoder.array(element)
        return found

    points = next(iter(arrays("Points").values()), np.empty((0, 3)))
    if points.size != 3 * int(piece.get("NumberOfPoints", -1)):
        raise truncated("the points are not as many as announced")
    types, sizes, nodes = ([np.empty(0, np.int64)] for _ in range(3))
    for key in ("Cells", *_POLYDATA):
        part = arrays(key) or dict.fromkeys(("offsets", "connectivity", "types"), types[0])
        count = int(piece.get(f"NumberOf{key}", 0))
        if not {"offsets", "connectivity"} <= part.keys() or len(part["offsets"]) != count:
            raise truncated(f"its {key} are not as many as announced")
        types.append(
            part.get("types", types[0]) if key == "Cells" else np.full(count, _POLYDATA[key])
        )
        sizes.append(np.diff(part["offsets"].ravel(), prepend=0))
        nodes.append(part["connectivity"].ravel())
    points, offsets = points.reshape(-1, 3), np.append(0, np.concatenate(sizes).cumsum())
    cells = integers(np.concatenate(types)), integers(offsets), integers(np.concatenate(nodes))
    file = MeshFile(points, vtk_blocks(points, *cells, arrays("CellData")), arrays("PointData"))
    tables = [*piece.findall("PointData"), *piece.findall("CellData")]
    file.not_fibres = {x.get(role, "") for x in tables for role in ("Normals", "TCoords")}
    return file


class Decoder:
    def __init__(self, root: ElementTree.Element, appendix: bytes) -> None:
        self._order = ">" if root.get("byte_order") == "BigEndian" else "<"
        self._header = "u8" if root.get("header_type") == "UInt64" else "u4"
        self._compressor = root.get("compressor")
        attributes, _, self._appendix = appendix.partition(b"_")
        self._raw = b"raw" in attributes
        offsets = {int(e.attrib["offset"]) for e in root.iter("DataArray") if "offset" in e.attrib}
        starts = [*sorted(offsets), self._appendix.rfind(b"</AppendedData")]
        self._ends = dict(itertools.pairwise(starts))

    def array(self, element: ElementTree.Element) -> np.ndarray:
        if not _NUMBERS.fullmatch(name := element.get("type", "")):
            raise not_read(f'an array of the type "{name[:20]}"')
        dtype = np.dtype(name.lower())
        kind, form = f"{dtype.kind}{dtype.itemsize}", element.get("format", "ascii")
        if form == "ascii":
            listed = numbers(element.text or "")
            values = Scanner(listed).take(len(listed), kind)
        else:
            if form == "appended":
                start = int(element.attrib["offset"])
                data = self._appendix[start : self._ends[start]]
            else:
                data = (element.text or "").encode()
            data = self._payload(data if form == "appended" and self._raw else _from_base64(data))
            values = Scanner(data, self._order).take(-(-len(data) // dtype.itemsize), kind)
        width = int(element.get("NumberOfComponents") or 1)
        if width < 1 or len(values) % width:
            raise truncated(f'the array "{element.get("Name", "")}" has no whole rows of {width}')
        return values if width == 1 else values.reshape(-1, width)

    def _payload(self, data: bytes) -> bytes:
        scanner = Scanner(data, self._order)
        if self._compressor is None:
            size = scanner.one(self._header)
            if scanner.position + size > len(data):
                raise truncated("an array ends early")
            return data[scanner.position : scanner.position + size]
        if self._compressor not in _INFLATERS:
            raise not_read(f"the compression by {self._compressor[:40]}", "Save it with ZLib.")
        count, full, last = scanner.take(3, self._header).tolist()
        sizes, parts = scanner.take(count, self._header).tolist(), []
        for index, size in enumerate(sizes, 1):
            expected = last if index == count and last else full
            block = data[scanner.position : scanner.position + size]
            scanner.position += size
            with suppress(zlib.error, lzma.LZMAError):
                if 0 <= expected <= _MOST_INFLATION * len(block):
                    parts.append(_INFLATERS[self._compressor](block, expected))
            if len(parts) != index or len(parts[-1]) != expected:
                raise truncated("a compressed array does not unpack to its size")
        return b"".join(parts)


def _from_base64(text: bytes) -> bytes:
    """A header and its data may be encoded apart, each with its own padding."""
    parts = re.findall(rb"[^=]+=*", b"".join(text.split()))
    try:
        return b"".join(base64.b64decode(part, validate=True) for part in parts)
    except binascii.Error:
        raise truncated("an array is not whole base64") from None
