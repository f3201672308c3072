"""One reader for each family of formats. A reader returns plain arrays, and cleans nothing.

What could change the geometry, the tags or the fibres is either read or refused by name.
"""

from collections.abc import Callable
from pathlib import Path

from mpi4py import MPI

import numpy as np

from ...errors import InputError
from ..arrays import MeshFile
from . import (
    abaqus,
    carp,
    dolfin_hdf5,
    dolfin_xml,
    exodus,
    gmsh,
    medit,
    obj,
    off,
    ply,
    stl,
    tetgen,
    vtk_legacy,
    vtk_xml,
    xdmf,
)
from .scanning import companion, reading

_READERS: dict[str, Callable[[Path], MeshFile]] = {
    ".msh": gmsh.read,
    ".vtk": vtk_legacy.read,
    **dict.fromkeys((".vtu", ".vtp", ".pvtu", ".pvtp"), vtk_xml.read),
    **dict.fromkeys((".pts", ".elem", ".lon", ".bpts", ".belem", ".blon"), carp.read),
    **dict.fromkeys((".node", ".ele", ".face", ".edge"), tetgen.read),
    **dict.fromkeys((".mesh", ".meshb"), medit.read),
    ".inp": abaqus.read,
    **dict.fromkeys((".e", ".exo", ".ex2", ".exii", ".g", ".gen"), exodus.read),
    **dict.fromkeys((".xml", ".xml.gz"), dolfin_xml.read),
    **dict.fromkeys((".h5", ".hdf5"), dolfin_hdf5.read),
    ".obj": obj.read,
    ".off": off.read,
    ".ply": ply.read,
    ".stl": stl.read,
}
MASKS = (".png", ".tif", ".tiff", ".bmp", ".npy", ".vti")  # `images` reads these
_XDMF = (".xdmf", ".xmf")
# Files that have no nodes of their own, and use the numbers of a mesh's nodes or cells.
_ADDENDA: dict[str, Callable[[Path, MeshFile], MeshFile]] = {
    **dict.fromkeys((".lon", ".blon"), carp.read_fibres),
    ".surf": carp.read_surfaces,
    ".vtx": carp.read_site,
    **dict.fromkeys((".axi", ".ortho"), tetgen.read_fibres),
    **dict.fromkeys((".xml", ".xml.gz"), dolfin_xml.read_addendum),
}


def _suffix(path: Path) -> str:
    return "".join(path.suffixes[-2 if path.suffix.lower() == ".gz" else -1 :]).lower()


def _xdmf_of(path: Path) -> Path | None:
    if _suffix(path) in _XDMF:
        return path
    others = [companion(path, suffix, required=False) for suffix in _XDMF[::-1]]
    return next(filter(Path.is_file, others), None) if _suffix(path) == ".h5" else None


def reads_in_parallel(path: Path) -> bool:
    return _xdmf_of(path) is not None


def read(path: Path, comm: MPI.Comm, main: MeshFile | None = None) -> MeshFile:
    """Does not communicate: `comm` only tells a parallel reader which share is its own.

    Given the `main` mesh, this may be a file that only adds to it.
    """
    with reading(path, ".vtu"):
        file = _parsed(path, comm, main)
        if file.points.ndim != 2 or not 1 <= file.points.shape[1] <= 3:
            raise InputError("its nodes do not have one to three coordinates. Export it again.")
        if file.points.shape[1] < 3 or file.points.dtype != float:
            file.points = np.pad(file.points.astype(float), ((0, 0), (0, 3 - file.points.shape[1])))
    return file


def _parsed(path: Path, comm: MPI.Comm, main: MeshFile | None) -> MeshFile:
    suffix = _suffix(path)
    if description := _xdmf_of(path):
        return xdmf.read(description, comm)
    if main is not None and suffix in _ADDENDA:
        return _ADDENDA[suffix](path, main)
    if suffix in _READERS:
        return _READERS[suffix](path)
    if suffix in _ADDENDA:
        raise InputError("it only adds to a mesh. Name the mesh in mesh.file, and it in mesh.data.")
    raise InputError(
        f'unknown mesh format "{suffix}". Use one of {", ".join([*_XDMF, *_READERS, *MASKS])}.'
    )
