"""One reader for each family of formats. A reader returns plain arrays, and cleans nothing."""

import re
import struct
import zlib
from collections.abc import Callable
from lzma import LZMAError
from pathlib import Path
from xml.etree.ElementTree import ParseError

from mpi4py import MPI

import numpy as np

from ...errors import InputError, located, suggestion
from ..arrays import NO_TAG, MeshFile
from . import abaqus, carp, gmsh, medit, obj, tetgen, through_meshio, vtk_legacy, vtk_xml, xdmf

_READERS: dict[str, Callable[[Path], MeshFile]] = {
    ".msh": gmsh.read,
    ".vtk": vtk_legacy.read,
    **dict.fromkeys((".vtu", ".vtp"), vtk_xml.read),
    **dict.fromkeys((".pts", ".elem", ".lon"), carp.read),
    **dict.fromkeys((".node", ".ele", ".face", ".edge"), tetgen.read),
    ".mesh": medit.read,
    ".inp": abaqus.read,
    ".obj": obj.read,
    **dict.fromkeys((".stl", ".ply", ".meshb"), through_meshio.read),
}
_PARALLEL_READERS: dict[str, Callable[[Path, MPI.Comm], MeshFile]] = dict.fromkeys(
    (".xdmf", ".xmf", ".h5"), xdmf.read
)
# How parsing code trips over a damaged file.
_SYMPTOMS = (
    *(ValueError, LookupError, TypeError, AttributeError, ArithmeticError, StopIteration),
    *(OSError, MemoryError, RecursionError, ParseError, struct.error, zlib.error, LZMAError),
)
_TAG_NAMES = re.compile("physical|tag|ref$|mat|region|mark|label|domain|entityid|face_?id", re.I)
_NUMBERING = re.compile("geometrical|original|global|ghost|partition|proc|rank", re.I)


def reads_in_parallel(path: Path) -> bool:
    return path.suffix.lower() in _PARALLEL_READERS


def read(path: Path, comm: MPI.Comm, tag_array: str | None) -> MeshFile:
    """Does not communicate: `comm` only tells a parallel reader which share is its own."""
    suffix = path.suffix.lower()
    with located(path):
        if not path.is_file():
            raise InputError("there is no such file. Paths are relative to the case file.")
        if suffix not in _READERS | _PARALLEL_READERS:
            known = ", ".join([*_READERS, *_PARALLEL_READERS])
            raise InputError(f'unknown mesh format "{suffix}". Use one of {known}.')
        try:
            if reads_in_parallel(path):
                file = _PARALLEL_READERS[suffix](path, comm)
            else:
                file = _READERS[suffix](path)
            file.points = np.pad(file.points.astype(float), ((0, 0), (0, 3 - file.points.shape[1])))
            _take_tags(file, tag_array)
        except _SYMPTOMS as error:
            raise InputError(
                f"the file is damaged, truncated or no {suffix} mesh ({str(error)[:120]}). "
                "Export it again."
            ) from error
    return file


def _take_tags(file: MeshFile, wanted: str | None) -> None:
    """Formats without tags of their own keep them in a cell array."""
    offered = {name for b in file.blocks for name, values in b.arrays.items() if values.ndim == 1}
    if wanted is not None and wanted not in offered:
        advice = suggestion(wanted, sorted(offered)) if offered else "It has none."
        raise InputError(f'mesh.tags: the file has no cell array "{wanted}". {advice}')
    for block in file.blocks:
        scalars = [name for name, values in block.arrays.items() if values.ndim == 1]
        likely = [name for name in scalars if _TAG_NAMES.search(name)]
        likely += [name for name in scalars if block.arrays[name].dtype.kind in "iu"]
        likely = [name for name in likely if block.tags is None and not _NUMBERING.search(name)]
        for name in [wanted] if wanted in scalars else likely:
            values = block.arrays[name]
            if np.isfinite(values).all() and (values == np.round(values)).all():
                tags = values.astype(np.int64)
                block.tags = np.where((tags == 0) & (name == "gmsh:physical"), NO_TAG, tags)
                break
