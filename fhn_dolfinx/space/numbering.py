"""The solver's own numbers for the nodes. With DOLFINx's, kernels wait twice as long for memory."""

import dolfinx
import numpy as np

from ..geometry.halo import Halo


def renumbered(
    space: dolfinx.fem.FunctionSpace, cells: np.ndarray
) -> tuple[dolfinx.fem.FunctionSpace, np.ndarray]:
    """A twin whose nodes come as these cells first use them, and the number in it of each node."""
    mesh, dofs, index_map = space.mesh, space.dofmap.list, space.dofmap.index_map
    owned, size = index_map.size_local, index_map.size_local + index_map.num_ghosts
    uses = dofs.take(cells, axis=0).ravel()
    first_use = np.full(size, len(uses))
    np.minimum.at(first_use, uses, np.arange(len(uses)))
    numbers = np.arange(size, dtype=np.int32)
    numbers[np.argsort(first_use[:owned])] = np.arange(owned)

    new_map = Halo(mesh.comm, index_map).renumbered(numbers)
    # DOLFINx has no way to this but its C++ classes.
    links = dolfinx.cpp.graph.AdjacencyList_int32(
        numbers[dofs].reshape(-1, space.element.space_dimension)
    )
    dofmap = dolfinx.cpp.fem.DofMap(space.dofmap.dof_layout, new_map, 1, links, 1)
    parts = mesh._cpp_object, space.element._cpp_object  # noqa: SLF001
    twin = dolfinx.cpp.fem.FunctionSpace_float64(*parts, dofmap)
    return dolfinx.fem.FunctionSpace(mesh, space.ufl_element(), twin), numbers
