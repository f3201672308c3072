"""Data that are a polynomial in each cell: a mesh's own arrays, and DOLFINx functions."""

from mpi4py import MPI

import basix
import dolfinx
import numpy as np

from ..errors import InputError
from ..geometry import shapes
from ..geometry.arrays import MeshArrays
from ..geometry.domain import Domain, distribute, inverses
from ..geometry.location import locate
from .datum import Datum, Spots

_NEWTON_STEPS = 6  # for the reference point in a curved cell
_AT_ONCE = 20_000  # points that are looked for


class OnCells(Datum):
    """`values` are (cells, 1), or (cells, nodes of the element)."""

    def __init__(
        self, domain: Domain, element: basix.finite_element.FiniteElement, values: np.ndarray
    ) -> None:
        self._domain, self._element, self.values = domain, element, values
        self.is_cellwise = values.shape[1] == 1

    def at(self, spots: Spots) -> np.ndarray:
        values, shape = self.values[spots.cells], spots.positions.shape[:2]
        if self.is_cellwise or not len(values):
            return np.broadcast_to(values[:, :1], shape)
        if spots.reference is not None:
            basis = shapes.basis(self._element, spots.reference)
            return values[:, :1] + (values - values[:, :1]) @ basis.T
        domain = self._domain
        cells = np.arange(domain.local_cells)[spots.cells].repeat(shape[1])
        reference, targets = domain.centre.repeat(len(cells), 0), spots.positions.reshape(-1, 3)
        for _ in range(1 if domain.affine else _NEWTON_STEPS):
            positions, jacobians = domain.map_pairs(reference, cells)
            reference += (inverses(jacobians) @ (targets - positions)[..., None])[..., 0]
        return self.in_pairs(reference, cells).reshape(shape)

    def in_pairs(self, reference: np.ndarray, cells: np.ndarray) -> np.ndarray:
        """At point i of cell i."""
        values = self.values[cells]
        if self.is_cellwise:
            return values[:, 0]
        basis = shapes.basis(self._element, reference)
        return values[:, 0] + np.einsum("pn,pn->p", basis, values - values[:, :1])


def of_function(function: dolfinx.fem.Function, domain: Domain) -> OnCells:
    """On the function's own mesh. Collective."""
    space = function.function_space
    element = space.ufl_element()
    if element.reference_value_shape or element.is_quadrature or element.is_mixed:
        raise InputError(
            "the function must have one value at each point. Interpolate it in Lagrange elements."
        )
    if function.x.array.dtype.kind != "f":
        raise InputError("the function is complex. Give its real part.")
    vector = function.copy()
    vector.x.scatter_forward()
    own = element.basix_element
    values = vector.x.array[space.dofmap.list.reshape(-1, own.dim)].astype(float)
    if not (own.interpolation_is_identity and own.dof_transformations_are_permutations):
        raise InputError(
            "the function's element has no nodal values. Interpolate it in Lagrange elements."
        )
    return OnCells(domain, own, values)


class Elsewhere(Datum):
    """A function on another mesh. Each rank gets all of that, and looks for the points in it."""

    def __init__(self, function: dolfinx.fem.Function) -> None:
        """Collective on the function's mesh."""
        mesh = function.function_space.mesh
        domain = Domain(mesh, mesh.comm)
        owned, degree = slice(domain.owned_cells), domain.element.degree
        own = of_function(function, domain)
        corners = domain.points(shapes.equispaced(domain.shape, degree).points, owned)
        parts = domain.cell_numbers[owned], corners, own.values[owned]
        numbers, corners, values = (np.concatenate(mesh.comm.allgather(x)) for x in parts)
        order = np.argsort(numbers)
        cells = np.arange(corners.size // 3).reshape(corners.shape[:2])
        arrays = MeshArrays(
            domain.shape, corners[order].reshape(-1, 3), cells, domain.ambient_dimension
        )
        self._whole = distribute(arrays, MPI.COMM_SELF, ghost_cells=False)
        element = function.function_space.ufl_element().basix_element
        self.on_cells = OnCells(self._whole, element, values[order][self._whole.cell_numbers])

    def at(self, spots: Spots) -> np.ndarray:
        points = spots.positions.reshape(-1, 3)
        values = np.empty(len(points))
        for start in range(0, len(points), _AT_ONCE):
            location = locate(self._whole, points[start : start + _AT_ONCE])
            if not location.found.all():
                place = ", ".join(f"{x:.4g}" for x in points[start + location.found.argmin()])
                raise InputError(
                    f"the function's mesh does not reach ({place}). Give one that covers this mesh."
                )
            values[start + location.indices] = self.on_cells.in_pairs(
                location.reference, location.cells
            )
        return values.reshape(spots.positions.shape[:2])
