"""STL, PLY and binary Medit, which meshio reads."""

import re
import tempfile
import warnings
from pathlib import Path

import numpy as np

from ...process.text import decode, read_bytes
from ..arrays import MeshFile
from .scanning import plain_bytes, truncated, unsupported
from .vtk_cells import POLYGON, vtk_blocks

_VTK_TYPES = {
    **{"vertex": 1, "line": 3, "triangle": 5, "quad": 9, "polygon": POLYGON},
    **{"tetra": 10, "hexahedron": 12},
}


def read(path: Path) -> MeshFile:
    import meshio  # slow to load

    suffix = path.suffix.lower()
    reader = {".stl": meshio.stl, ".ply": meshio.ply, ".meshb": meshio.medit}[suffix]
    data = {".stl": _checked_stl, ".ply": _checked_ply, ".meshb": read_bytes}[suffix](path)
    # meshio opens files itself, and knows one text encoding.
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        copy = Path(folder, "mesh" + suffix)
        copy.write_bytes(data)
        try:
            mesh = reader.read(str(copy))
        except (meshio.ReadError, AssertionError) as error:
            raise ValueError(str(error) or "its header is not understood") from error
    points = np.reshape(mesh.points, (len(mesh.points), -1)).astype(float)
    file = MeshFile(points, [], {k: v for k, v in mesh.point_data.items() if k != "medit:ref"})
    for index, block in enumerate(mesh.cells):
        if block.type not in _VTK_TYPES:
            raise unsupported(block.type)
        count, size = block.data.shape
        arrays = {
            name: values[index]
            for name, values in mesh.cell_data.items()
            if name != "facet_normals" and len(values) == len(mesh.cells)
        }
        types, offsets = np.full(count, _VTK_TYPES[block.type]), size * np.arange(count + 1)
        file.blocks += vtk_blocks(points, types, offsets, block.data.ravel().astype(int), arrays)
    return file


def _ascii(data: bytes) -> bytes:
    lines = filter(None, map(str.strip, decode(data).split("\n")))
    return "".join(" ".join(line.split()) + "\n" for line in lines).encode("ascii", "replace")


def _checked_stl(path: Path) -> bytes:
    data = read_bytes(path)
    if len(data) == 84 + 50 * int.from_bytes(data[80:84], "little"):
        return data
    text = _ascii(data).lower()
    if b"\nendsolid" not in text:
        raise truncated("its triangles end early")
    return text


def _checked_ply(path: Path) -> bytes:
    header, end, body = plain_bytes(path).partition(b"end_header")
    announced = sum(map(int, re.findall(rb"element\s+\w+\s+(\d+)", header)))
    if is_text := re.search(rb"format\s+ascii", header):
        body = b"\n" + _ascii(body)
    if not end or announced > (body.count(b"\n") - 1 if is_text else len(body)):
        raise truncated(f"{announced} entries are announced, and fewer follow")
    return _ascii(header) + end + body
