"""A mesh's file, with all that other files add to it."""

from dataclasses import replace
from pathlib import Path

from mpi4py import MPI

from ..case.loading import names_a_file
from ..case.schema import Mesh
from ..errors import InputError, located
from ..parallel import collectively
from . import fibres
from .arrays import Arrays, MeshFile, Sources
from .companions import merge
from .images import masks, read_image, vtk
from .readers import MASKS, read
from .readers.scanning import reading
from .tags import check_offered, take_tags


def load(table: Mesh, comm: MPI.Comm) -> tuple[MeshFile, str | None]:
    """With the name of its array of fibres, if the case gives one. Collective."""
    with collectively(comm):
        file = _mesh_or_mask(Path(str(table.file)), comm)
    name = table.fibres if isinstance(table.fibres, str) else None
    paths = [*(table.data or ()), *([name] if name and names_a_file(name) else ())]
    extras = {path: read(Path(path), comm, file) for path in paths}
    if table.tags is not None:
        with located(table.file):
            check_offered(table.tags, [file, *extras.values()])
    take_tags(file, table.tags, comm)
    for path, extra in extras.items():
        with located(path):
            take_tags(extra, table.tags, comm)
            if path == name:
                is_tagged = any(block.tags is not None for block in file.blocks)
                keeps_tags = path in (table.data or ()) or not is_tagged
                name = _single_out_fibres(extra, Path(path).name, keeps_tags=keeps_tags)
            merge(file, extra)
    file.number_sets()
    return file, name


def _mesh_or_mask(path: Path, comm: MPI.Comm) -> MeshFile:
    with reading(path, ".npy"):
        suffix = path.suffix.lower()
        if suffix in MASKS or (suffix == ".vtk" and vtk.is_legacy_image(path)):
            return masks.mesh_of(read_image(path))
    return read(path, comm)


def _single_out_fibres(extra: MeshFile, source: str, *, keeps_tags: bool) -> str:
    """They get a name that none of the mesh's own arrays has. Returns that."""
    vectors = fibres.vector_names(extra.point_arrays, *(block.arrays for block in extra.blocks))
    likely = fibres.likeliest(vectors, extra.not_fibres)
    if len(likely) != 1:
        remedy = (
            "Name it in mesh.data, and one of them in mesh.fibres." if vectors else "Name another."
        )
        raise InputError(
            "mesh.fibres: no single array of this file holds fibres. Its vectors are: "
            f"{', '.join(vectors) or 'none'}. {remedy}"
        )
    name = f"{likely[0]} of {source}"

    def renamed(arrays: Arrays) -> Arrays:
        kept = arrays if keeps_tags else {}
        return kept | ({name: arrays[likely[0]]} if likely[0] in arrays else {})

    extra.point_arrays = renamed(extra.point_arrays)
    extra.blocks = [replace(block, arrays=renamed(block.arrays)) for block in extra.blocks]
    if not keeps_tags:
        extra.blocks = [replace(block, tags=None) for block in extra.blocks if block.arrays]
        extra.names, extra.sets, extra.sources = {}, {}, Sources()
    return name
