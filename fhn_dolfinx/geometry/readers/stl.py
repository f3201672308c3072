"""STL, which meshio reads once it is known to be whole."""

import re
import tempfile
import warnings
from pathlib import Path

import numpy as np

from ...process.text import decode, read_bytes
from ..arrays import Block, MeshFile
from .scanning import truncated

_HEADER, _TRIANGLE = 84, 50  # bytes
_FACET = re.compile(
    rb"facet normal[^\n]*\nouter loop\n(?:vertex \S+ \S+ \S+\n){3}endloop\nendfacet\n"
    rb"|(?:end)?solid[^\n]*\n"
)


def read(path: Path) -> MeshFile:
    import meshio  # slow to load

    # meshio opens files itself, and knows one text encoding.
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        copy = Path(folder, "mesh.stl")
        copy.write_bytes(_checked(read_bytes(path)))
        try:
            mesh = meshio.stl.read(str(copy))
        except meshio.ReadError as error:
            raise truncated("a facet is incomplete") from error
    blocks = [Block("triangle", block.data.astype(np.int64)) for block in mesh.cells]
    return MeshFile(np.reshape(mesh.points, (-1, 3)), blocks)


def _checked(data: bytes) -> bytes:
    size = _HEADER + _TRIANGLE * int.from_bytes(data[80:_HEADER], "little")
    if size <= len(data) < size + _TRIANGLE:  # some writers pad
        return data[:size]
    lines = filter(None, map(str.split, decode(data).lower().split("\n")))
    text = "".join(" ".join(words) + "\n" for words in lines).encode("ascii", "replace")
    text = text.replace(b"\nfacet\n", b"\nfacet normal 0 0 0\n")
    if not text.rpartition(b"endfacet\n")[2].startswith(b"endsolid"):
        raise truncated("its triangles are not as many as announced, or end early")
    if rest := _FACET.sub(b"", text):
        raise truncated(f'"{rest[:30].decode().partition(chr(10))[0]}" starts no whole facet')
    return text
