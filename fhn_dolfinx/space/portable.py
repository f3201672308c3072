"""A function space as plain arrays, which can be pickled."""

from mpi4py import MPI

import basix
import basix.ufl
import dolfinx
import numpy as np
import ufl


class PortableSpace:
    """Of this rank's own cells."""

    def __init__(self, space: dolfinx.fem.FunctionSpace) -> None:
        mesh = space.mesh
        owned = mesh.topology.index_map(mesh.topology.dim).size_local
        elements = mesh.ufl_domain().ufl_coordinate_element(), space.ufl_element()
        self._shape = mesh.topology.cell_name()
        self._elements = [(e.degree, e.basix_element.lagrange_variant.name) for e in elements]
        self._points = mesh.geometry.x[:, : mesh.geometry.dim].copy()
        self._cells = mesh.geometry.dofmaps[0][:owned].astype(np.int64)
        self._dofs = space.dofmap.list[:owned].copy()

    def rebuilt(self) -> tuple[dolfinx.fem.FunctionSpace, np.ndarray]:
        """The space on this process alone, and the old number of each of its nodes."""
        of_mesh, of_fields = (
            ("Lagrange", self._shape, degree, basix.LagrangeVariant[variant])
            for degree, variant in self._elements
        )
        geometry = ufl.Mesh(basix.ufl.element(*of_mesh, shape=self._points.shape[1:]))
        mesh = dolfinx.mesh.create_mesh(
            MPI.COMM_SELF, self._cells, geometry, self._points, max_facet_to_cell_links=None
        )
        space = dolfinx.fem.functionspace(mesh, basix.ufl.element(*of_fields))
        origins = np.empty(space.dofmap.index_map.size_local, int)
        origins[space.dofmap.list] = self._dofs[mesh.topology.original_cell_index]
        return space, origins
