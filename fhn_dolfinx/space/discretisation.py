"""The Lagrange space on a domain, with its collocation rule."""

from functools import cached_property

import basix
import basix.ufl
import dolfinx
import numpy as np
import ufl

from ..case.settings import Settings
from ..geometry.domain import Domain, measures
from ..geometry.halo import Halo
from ..geometry.locality import along_a_curve
from ..geometry.periodic import twins
from ..process.clock import Clock
from .collocation import collocation_rule
from .compiling import compiled_form
from .numbering import global_numbers, renumbered


class Discretisation:
    """A vector has `size` entries on this rank: its `owned` nodes, then its ghosts."""

    def __init__(self, domain: Domain, settings: Settings, clock: Clock) -> None:
        self.domain, self.comm = domain, domain.comm
        self.degree = settings.degree
        self.collocated = settings.collocation == "lobatto"
        self.rule = collocation_rule(domain.shape, settings)
        self.clock = clock
        element = basix.ufl.element(
            "Lagrange", domain.shape, settings.degree, basix.LagrangeVariant.gll_warped
        )
        self.element = element.basix_element
        #: The owned cells, in the order in which kernels take them.
        self.cell_order = along_a_curve(domain.midpoints()[: domain.owned_cells])
        #: As a script would make it; and for each of its nodes, our number.
        self.public_space = dolfinx.fem.functionspace(domain.mesh, element)
        self.function_space, self.public_nodes = renumbered(
            self.public_space, self.cell_order, self._twins() if domain.joined_faces else None
        )
        self.dofs: np.ndarray = self.function_space.dofmap.list.reshape(-1, self.element.dim)
        index_map = self.function_space.dofmap.index_map
        self.owned: int = index_map.size_local
        self.size: int = index_map.size_local + index_map.num_ghosts
        self.global_size: int = index_map.size_global
        self.halo = Halo(self.comm, index_map)

    def _twins(self) -> np.ndarray:
        numbers = global_numbers(self.public_space)[self.public_dofs]
        return twins(self.domain, self.element.entity_closure_dofs, self.element.points, numbers)

    @property
    def public_dofs(self) -> np.ndarray:
        return self.public_space.dofmap.list.reshape(-1, self.element.dim)

    def from_public(self, values: np.ndarray) -> np.ndarray:
        """Both vectors have ghosts. Where a seam's copies of a node differ, it gets their mean."""
        own = np.empty(self.size, values.dtype)
        own[self.public_nodes] = values
        if self.domain.joined_faces:
            self.halo.update(own)
            gaps = np.nan_to_num(values - own[self.public_nodes], nan=0, posinf=0, neginf=0)
            if self.comm.allreduce(bool(gaps.any())):
                own += self.averaged(gaps[self.public_dofs])
        return own

    def compiled(self, form: ufl.Form) -> dolfinx.fem.Form:
        with self.clock("setup"):
            return compiled_form(form, self.comm)

    @cached_property
    def measures(self) -> np.ndarray:
        """|J| at the collocation points of each owned cell, or once if it is constant there."""
        domain = self.domain
        points = domain.centre if domain.affine else self.rule.points
        values = np.empty((domain.owned_cells, len(points)))
        for cells in domain.chunks(len(points)):
            values[cells] = measures(domain.jacobians(points, cells))
        return values

    @cached_property
    def unit(self) -> float:
        """A power of two near the mean size of a cell, and so of the entries of M. Collective."""
        mean = self.comm.allreduce(self.measures[:, 0].sum()) / self.domain.global_cells
        return 2.0 ** round(np.log2(mean))

    @cached_property
    def coordinates(self) -> np.ndarray:
        positions = np.empty((self.size, 3))
        positions[self.public_nodes] = self.public_positions(self.element.points)
        return self.domain.wrapped(positions)

    def public_positions(self, reference: np.ndarray) -> np.ndarray:
        """Where the public space's nodes lie if they have these reference coordinates."""
        positions = np.empty((len(self.public_nodes), 3))
        for cells in self.domain.chunks(len(reference), self.domain.local_cells):
            positions[self.public_dofs[cells]] = self.domain.points(reference, cells)
        return positions

    def averaged(self, cell_values: np.ndarray) -> np.ndarray:
        """At each node, over the cells around it. Collective."""
        return self.summed(cell_values[: self.domain.owned_cells]) / self.summed(np.ones(1))

    def summed(self, cell_values: np.ndarray) -> np.ndarray:
        """For each node, the sum of values over (owned cells, nodes) from all cells around it."""
        dofs = self.dofs[: self.domain.owned_cells]
        values = np.broadcast_to(cell_values, dofs.shape)
        sums = np.bincount(dofs.ravel(), values.ravel(), self.size).astype(float)
        return self.halo.combine(sums)
