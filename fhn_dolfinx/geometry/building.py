"""The domain that a case's `[mesh]` table describes."""

import math
from collections.abc import Callable, Collection, Mapping
from pathlib import Path

from mpi4py import MPI

import dolfinx
import numpy as np

from ..case.loading import names_a_file
from ..case.schema import Case, Mesh
from ..errors import InputError, located, suggestion, warn
from ..formulas.parsing import parse
from ..parallel import on_root
from . import fibres
from .arrays import MeshArrays, NeedsWholeMesh
from .box import Grid, box_arrays, pieces, subdivided
from .cleaning import clean
from .cutting import cut_box
from .domain import Domain, distribute
from .level_sets import LevelSet
from .loading import load
from .orientation import orient_surface
from .periodic import join_faces
from .readers import reads_in_parallel
from .refinement import refined
from .shapes import DIMENSION

_PLACE_ROUNDING = 1e-12  # of the coordinate at which a line of a grid lies on a jump

type SizeCheck = Callable[[str, int], None]


def build_domain(
    table: Mesh,
    comm: MPI.Comm,
    *,
    needs_fibres: bool = False,
    ghost_cells: bool = False,
    share_fronts: bool = False,
    check_size: SizeCheck = lambda shape, cells: None,
    data: Mapping[str, str] | None = None,
) -> Domain:
    """`check_size` hears of the shape and number of the cells before they are made.

    `data` has the arrays that are wanted, by the keys that name them.
    """
    data = data or {}
    if table.file is None:
        arrays = _box(table, comm, check_size)
    else:
        arrays = _from_files(table, comm, needs_fibres, check_size, data)
        arrays.sources.warnings = [f"{table.file}: {text}" for text in arrays.sources.warnings]
        for text in arrays.sources.warnings:
            warn(text)
    domain = distribute(
        arrays, comm, ghost_cells=ghost_cells, share_fronts=share_fronts, data=[*data.values()]
    )
    if table.grid:  # The thinnest cell must not lose its inset in the rounding of coordinates.
        thinnest = min(np.diff(lines).min() / np.abs(lines).max() for lines in table.grid)
        domain.inset = float(np.clip(_PLACE_ROUNDING / thinnest, domain.inset, 0.1))
    return _with_seams(domain, table.periodic)


def _with_seams(domain: Domain, axes: Collection[str] | None) -> Domain:
    if axes:
        join_faces(domain, axes)
    return domain


def _check_arrays(mesh: MeshArrays, data: Mapping[str, str]) -> None:
    arrays = mesh.point_arrays | mesh.cell_arrays
    scalars = sorted(name for name, values in arrays.items() if values.ndim == 1)
    for key, name in data.items():
        if name not in scalars:
            fault = "has several components" if name in arrays else "is not there"
            advice = suggestion(name, scalars) if scalars else "Name a file with it in mesh.data."
            raise InputError(f'{key}: the mesh\'s array "{name}" {fault}. {advice}')


def own_domain(mesh: dolfinx.mesh.Mesh, comm: MPI.Comm, case: Case) -> Domain:
    """Of a mesh that a script passes."""
    if not isinstance(mesh, dolfinx.mesh.Mesh):
        raise InputError("mesh: pass a dolfinx.mesh.Mesh, or name a file in the case's mesh.file.")
    if mesh.geometry.x.dtype != np.float64:
        raise InputError(
            f"mesh: its coordinates are {mesh.geometry.x.dtype}, and the solver works in double "
            "precision. Make the mesh with dtype=numpy.float64."
        )
    kinds = [kind.name for kind in mesh.topology.entity_types[-1]]
    if len(kinds) > 1 or not DIMENSION.get(kinds[0]):
        raise InputError(f"mesh: it has cells of kind {' and '.join(kinds)}. Use tetrahedra, say.")
    if comm.Compare(mesh.comm) not in (MPI.IDENT, MPI.CONGRUENT):
        raise InputError("comm: the mesh lives on other ranks than these. Leave comm out.")
    if case.mesh.scale != 1 or case.mesh.refine:
        warn("mesh.scale and mesh.refine have no effect on a mesh that a script passes.")
    ghosts = comm.allreduce(mesh.topology.index_map(mesh.topology.dim).num_ghosts)
    if case.space.gradient_penalty and comm.size > 1 and not ghosts:
        raise InputError("space.gradient_penalty: make the mesh with GhostMode.shared_facet.")
    if named := [name for name, entry in case.data.items() if entry.is_of_mesh]:
        raise InputError(
            f"data.{named[0]}: a mesh that a script passes has no arrays. Pass a Function."
        )
    return _with_seams(Domain(mesh, comm), case.mesh.periodic)


def _box(table: Mesh, comm: MPI.Comm, check_size: SizeCheck) -> MeshArrays:
    if table.box is None:
        raise InputError('mesh: give box = [[0, 0], [1, 1]] with cells, or file = "heart.msh".')
    shape, counts = str(table.cell_type), np.ravel(table.cells or []).tolist()
    halvings = table.refine + bool(table.cuts)
    check_size(shape, math.prod(count << halvings for count in counts) * len(pieces(shape)))
    if not table.cuts:
        return box_arrays(comm, grid_of(table, table.refine), shape)
    grid = grid_of(table)
    surfaces = [LevelSet(parse(text, "xyz")) for text in table.cuts]
    return _from_root(
        comm, lambda: refined(cut_box(grid, surfaces, shape, table.periodic), table.refine)
    )


def grid_of(table: Mesh, halvings: int = 0) -> Grid:
    """Of a box."""
    if table.grid:
        return subdivided([table.scale * np.array(lines) for lines in table.grid], 2**halvings)
    ends = zip(*table.scale * np.array(table.box), np.ravel(table.cells or []), strict=True)
    return [np.linspace(low, high, (count << halvings) + 1) for low, high, count in ends]


def _from_root(comm: MPI.Comm, make: Callable[[], MeshArrays]) -> MeshArrays:
    """Rank 0 gets the whole mesh."""
    whole: list[MeshArrays] = []

    def make_whole() -> MeshArrays:
        whole.append(make())
        return whole[0].empty_share()

    empty = on_root(comm, make_whole)
    return whole[0] if whole else empty


def _from_files(
    table: Mesh, comm: MPI.Comm, needs_fibres: bool, check_size: SizeCheck, data: Mapping[str, str]
) -> MeshArrays:
    def prepare(reading: MPI.Comm) -> MeshArrays:
        file, fibre_name = load(table, reading)
        with located(table.file):
            mesh = clean(file, reading, weld=table.weld)
        dimension = DIMENSION[mesh.shape]
        check_size(mesh.shape, reading.allreduce(len(mesh.cells)) << dimension * table.refine)
        if (dimension, mesh.ambient_dimension) == (2, 3):
            if reading.size > 1:
                raise NeedsWholeMesh
            orient_surface(mesh)
        _check_arrays(mesh, data)
        mesh.sources.likely_fibres = fibres.candidates(mesh, reading)
        if needs_fibres or fibre_name:
            fibres.keep_fibres(mesh, fibres.choose_array(mesh, fibre_name), data.values())
        mesh.points, mesh.offset = table.scale * mesh.points, table.scale * mesh.offset
        return refined(mesh, table.refine)

    single_file = not (table.data or names_a_file(table.fibres))
    if reads_in_parallel(Path(str(table.file))) and single_file and not table.refine:
        try:
            return prepare(comm)
        except NeedsWholeMesh:
            pass
    return _from_root(comm, lambda: prepare(MPI.COMM_SELF))
