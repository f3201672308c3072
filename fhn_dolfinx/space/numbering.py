"""The solver's own numbers for the nodes. With DOLFINx's, kernels wait twice as long for memory.

Nodes that face each other across a periodic seam get one number.
"""

from mpi4py import MPI

import dolfinx
import numpy as np

from ..geometry.halo import Halo, index_map_of


def global_numbers(space: dolfinx.fem.FunctionSpace) -> np.ndarray:
    """Of this rank's nodes, then its ghosts."""
    index_map = space.dofmap.index_map
    return np.concatenate([np.arange(*index_map.local_range), index_map.ghosts])


def renumbered(
    space: dolfinx.fem.FunctionSpace, cells: np.ndarray, twins: np.ndarray | None
) -> tuple[dolfinx.fem.FunctionSpace, np.ndarray]:
    """A space whose nodes come as these cells first use them, and the number in it of each node.

    `twins` holds all pairs of nodes that are one, by their global numbers.
    """
    mesh, dofs, index_map = space.mesh, space.dofmap.list, space.dofmap.index_map
    owned, size = index_map.size_local, index_map.size_local + index_map.num_ghosts
    uses = dofs.take(cells, axis=0).ravel()
    first_use = np.full(size, len(uses))
    np.minimum.at(first_use, uses, np.arange(len(uses)))
    order, halo = np.argsort(first_use[:owned]), Halo(mesh.comm, index_map)
    if twins is None:
        numbers = np.arange(size, dtype=np.int32)
        numbers[order] = np.arange(owned)
        new_map = halo.renumbered(numbers)
    else:
        numbers, new_map = _joined(mesh.comm, halo, global_numbers(space), order, twins)
    # DOLFINx has no way to this but its C++ classes.
    links = dolfinx.cpp.graph.AdjacencyList_int32(
        numbers[dofs].reshape(-1, space.element.space_dimension)
    )
    dofmap = dolfinx.cpp.fem.DofMap(space.dofmap.dof_layout, new_map, 1, links, 1)
    parts = mesh._cpp_object, space.element._cpp_object  # noqa: SLF001
    own = dolfinx.cpp.fem.FunctionSpace_float64(*parts, dofmap)
    return dolfinx.fem.FunctionSpace(mesh, space.ufl_element(), own), numbers


def _joined(
    comm: MPI.Comm, halo: Halo, old: np.ndarray, order: np.ndarray, twins: np.ndarray
) -> tuple[np.ndarray, dolfinx.common.IndexMap]:
    """Of the nodes that are one, the first stays. `order` lists the owned nodes."""
    on_seam, pairs = np.unique(twins, return_inverse=True)
    pairs, first = pairs.reshape(-1, 2), np.arange(len(on_seam))
    while (first[pairs[:, 0]] != first[pairs[:, 1]]).any():  # a corner has up to eight copies
        np.minimum.at(first, pairs, first[pairs[:, ::-1]])
    places = np.searchsorted(on_seam, old).clip(max=len(on_seam) - 1)
    is_on_seam = on_seam[places] == old
    kept = order[(~is_on_seam | (first[places] == places))[order]]

    starts = np.cumsum([0, *comm.allgather(len(kept))])
    new = np.zeros(len(old), np.int64)
    new[kept] = starts[comm.rank] + np.arange(len(kept))
    halo.update(new)
    of_seam = np.zeros(len(on_seam), np.int64)
    of_seam[places[is_on_seam]] = new[is_on_seam]
    comm.Allreduce(MPI.IN_PLACE, of_seam, op=MPI.MAX)
    new[is_on_seam] = of_seam[first[places[is_on_seam]]]

    numbers = new - starts[comm.rank]
    is_ghost = (numbers < 0) | (numbers >= len(kept))
    ghosts, which = np.unique(new[is_ghost], return_inverse=True)
    numbers[is_ghost] = len(kept) + which
    owners = np.searchsorted(starts, ghosts, side="right") - 1
    return numbers.astype(np.int32), index_map_of(comm, len(kept), ghosts, owners)
