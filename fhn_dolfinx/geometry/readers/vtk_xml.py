"""VTU and VTP. meshio leaves out voxels, polylines and strips, and reads no polydata."""

import base64
import itertools
import lzma
import re
import zlib
from collections.abc import Callable
from pathlib import Path
from xml.etree import ElementTree

import numpy as np

from ...errors import InputError
from ...process.text import decode
from ..arrays import Arrays, MeshFile
from .pieces import joined
from .scanning import Scanner, numbers, plain_bytes, truncated
from .vtk_cells import POLY_LINE, POLY_VERTEX, POLYGON, STRIP, vtk_blocks

_POLYDATA = {"Verts": POLY_VERTEX, "Lines": POLY_LINE, "Polys": POLYGON, "Strips": STRIP}
_INFLATERS: dict[str, Callable[[bytes], bytes]] = {
    "vtkZLibDataCompressor": zlib.decompress,
    "vtkLZMADataCompressor": lzma.decompress,
}


def read(path: Path) -> MeshFile:
    markup, marker, appendix = plain_bytes(path).partition(b"<AppendedData")
    root = ElementTree.fromstring(decode(markup).lstrip() + ("</VTKFile>" if marker else ""))
    decoder = _Decoder(root, appendix)
    return joined([_piece(piece, decoder) for piece in root.iter("Piece")])


def _piece(piece: ElementTree.Element, decoder: "_Decoder") -> MeshFile:
    def arrays(parent: str) -> Arrays:
        elements = piece.findall(f"{parent}/DataArray")
        numeric = [e for e in elements if e.attrib["type"] not in ("String", "Bit")]
        return {element.get("Name", ""): decoder.array(element) for element in numeric}

    points = next(iter(arrays("Points").values())).reshape(-1, 3)
    parts = {key: part for key in ("Cells", *_POLYDATA) if (part := arrays(key))}
    sizes = [np.diff(part["offsets"], prepend=0) for part in parts.values()]
    types = [
        part["types"] if key == "Cells" else np.full(len(part["offsets"]), _POLYDATA[key])
        for key, part in parts.items()
    ]
    nodes = np.concatenate([part["connectivity"] for part in parts.values()])
    offsets = np.r_[0, np.concatenate(sizes).cumsum()]
    if len(points) != int(piece.attrib["NumberOfPoints"]):
        raise truncated("the points are not as many as announced")
    blocks = vtk_blocks(points, np.concatenate(types), offsets, nodes, arrays("CellData"))
    return MeshFile(points, blocks, arrays("PointData"))


class _Decoder:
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
        dtype = np.dtype(element.attrib["type"].lower())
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
            values = Scanner(data, self._order).take(len(data) // dtype.itemsize, kind)
        width = int(element.get("NumberOfComponents") or 1)
        return values if width == 1 else values.reshape(-1, width)

    def _payload(self, data: bytes) -> bytes:
        scanner = Scanner(data, self._order)
        if self._compressor is None:
            size = scanner.one(self._header)
            if scanner.position + size > len(data):
                raise truncated("an array ends early")
            return data[scanner.position : scanner.position + size]
        if self._compressor not in _INFLATERS:
            raise InputError(f"{self._compressor} is not supported. Save it with ZLib.")
        sizes = scanner.take(scanner.take(3, self._header)[0], self._header)
        ends = scanner.position + sizes.cumsum()
        inflate = _INFLATERS[self._compressor]
        return b"".join(inflate(data[end - n : end]) for n, end in zip(sizes, ends, strict=True))


def _from_base64(text: bytes) -> bytes:
    """A header and its data may be encoded apart, each with its own padding."""
    return b"".join(map(base64.b64decode, re.findall(rb"[^=]+=*", b"".join(text.split()))))
