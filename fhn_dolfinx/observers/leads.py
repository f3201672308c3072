"""The lead of an electrode p: the vector that takes u to −∫ D grad u · grad(1/|x − p|) dx.

Cells near an electrode are cut into pieces, until each piece is far from it for its size.

On lines and surfaces that is not enough. The elements' gradient jumps from cell to cell, and each
jump acts as a source that a near electrode sees. There, 1/|x − p| is first projected on the space.
The potential is then that of the solver's own currents M⁻¹K u, which are continuous.
"""

from collections.abc import Callable, Iterator

import numpy as np

from ..geometry import shapes
from ..geometry.domain import Cells, inverses, measures
from ..parallel import collectively, largest
from ..space.collocation import Rule, gauss
from ..space.diffusivity import Diffusivity
from ..space.discretisation import Discretisation
from ..space.subdivision import Subdivision

# By the dimension. At a distance of so many radii, Gauss's rule errs by 1e-9, 1e-6 and 1e-4.
# The pieces of a line need the most digits, since their large parts cancel.
_APART = {1: 8.0, 2: 3.0, 3: 2.0}
# The electrode is moved off the tissue by this share of a cell, which ends the cutting. That
# changes the potential of a surface or a solid by about the same share.
_LIFT = {1: 1e-10, 2: 1e-6, 3: 1e-3}
_MOST_PIECES = 4096  # of one cell at one depth. Only a very flat or a very thin one has so many
# The projection covers the near cells, and so many radii beyond. Its ripples fall to 0.27 of their
# size in each cell, so that it meets the interpolant there.
_REACH = 10.0
_RTOL, _MOST_ITERATIONS = 1e-10, 500  # of its solve. A mass matrix needs some tens

type Integrals = Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]


class Leads:
    """Contributions are left in the ghosts. All methods are collective."""

    def __init__(self, space: Discretisation, diffusivity: Diffusivity) -> None:
        self._space, self._diffusivity = space, diffusivity
        self._domain = domain = space.domain
        self._rule = gauss(domain.shape, 2 * space.degree + 4)
        self._geometry = shapes.basis(domain.element, self._rule.points)
        self._basis = shapes.basis(space.element, self._rule.points)
        self._gradients = shapes.basis_gradients(space.element, self._rule.points)
        self._subdivision = Subdivision(domain.shape, domain.element, space.element)
        self._centres, self._radii = _balls(domain.node_coordinates(slice(domain.owned_cells)))

    def near_cells(self, electrode: np.ndarray) -> np.ndarray:
        distances = _squares(self._centres.T, electrode)
        return np.flatnonzero(distances < (_APART[self._domain.dimension] * self._radii) ** 2)

    def radius_near(self, electrode: np.ndarray) -> float:
        """That of the largest cell near it, or 0 if there is none."""
        return largest(self._space.comm, self._radii[self.near_cells(electrode)], 0)

    def direct(self, electrodes: np.ndarray) -> np.ndarray:
        space, rule = self._space, self._rule
        leads = np.zeros((len(electrodes), space.size))
        near = [self.near_cells(electrode) for electrode in electrodes]
        lifts = [_LIFT[self._domain.dimension] * self.radius_near(x) for x in electrodes]
        with collectively(space.comm):
            for cells, pull in self._pulls(rule) if len(electrodes) else ():
                points = np.moveaxis(self._domain.points(rule.points, cells), -1, 0).copy()
                pull = np.moveaxis(pull, (2, 3), (0, 1)).copy()
                for lead, electrode, own in zip(leads, electrodes, near, strict=True):
                    parts = self._currents(pull, points, electrode, 0.0)
                    parts[own[(cells.start <= own) & (own < cells.stop)] - cells.start] = 0
                    np.add.at(lead, space.dofs[cells].ravel(), parts.ravel())
            for lead, electrode, own, lift in zip(leads, electrodes, near, lifts, strict=True):
                np.add.at(lead, space.dofs[own], self._near_currents(electrode, own, lift))
        return leads

    def _pulls(self, rule: Rule) -> Iterator[tuple[slice, np.ndarray]]:
        """|J| J⁺ D in some cells at a time: (cells, 1 or points, reference axes, 3)."""
        domain = self._domain
        for cells in domain.chunks(len(rule.weights)):
            jacobians = domain.jacobians(domain.centre if domain.affine else rule.points, cells)
            yield cells, _pull(jacobians, self._diffusion(rule.points, cells))

    def _diffusion(self, reference: np.ndarray, cells: Cells) -> np.ndarray:
        is_cellwise = self._diffusivity.is_cellwise
        return self._diffusivity.tensor(self._domain.centre if is_cellwise else reference, cells)

    def _currents(
        self, pull: np.ndarray, points: np.ndarray, electrode: np.ndarray, lift: float
    ) -> np.ndarray:
        """Each cell's part of the lead. The axes come first in the arrays, which is faster."""
        away = points - electrode[:, None, None]
        squares = np.einsum("xcq,xcq->cq", away, away) + lift**2
        with np.errstate(all="ignore"):  # only in a near cell, whose part is replaced
            away *= self._rule.weights / (squares * np.sqrt(squares))
            currents = (sum(row[x] * away[x] for x in range(3)) for row in pull)
            return sum(map(np.matmul, currents, self._gradients))

    def _near_currents(self, electrode: np.ndarray, cells: np.ndarray, lift: float) -> np.ndarray:
        domain = self._domain

        def integrals(owners: np.ndarray, nodes: np.ndarray, reference: np.ndarray) -> np.ndarray:
            if self._diffusivity.is_cellwise:
                diffusion = self._diffusion(domain.centre, owners)
            else:
                points = shapes.mapped(self._geometry, reference)
                diffusion = np.empty((*points.shape[:2], 3, 3))
                for cell in np.unique(owners):
                    own = points[owners == cell].reshape(-1, domain.dimension)
                    tensors = self._diffusion(own, np.array([cell]))
                    diffusion[owners == cell] = tensors.reshape(-1, *diffusion.shape[1:])
            pull = np.moveaxis(_pull(self._jacobians(nodes), diffusion), (2, 3), (0, 1))
            positions = np.moveaxis(shapes.mapped(self._geometry, nodes), -1, 0).copy()
            return self._currents(pull, positions, electrode, lift)

        return self._in_pieces(integrals, electrode, lift, cells)

    def _jacobians(self, nodes: np.ndarray) -> np.ndarray:
        domain = self._domain
        return domain.jacobians_of(nodes, domain.centre if domain.affine else self._rule.points)

    def _in_pieces(
        self, integrals: Integrals, electrode: np.ndarray, lift: float, cells: np.ndarray
    ) -> np.ndarray:
        """The cells' moments. `integrals` gives those of pieces, from their cells and their nodes
        in space and in the reference cell.
        """
        domain, subdivision = self._domain, self._subdivision
        count = max(1, 100_000 // len(self._rule.weights))  # pieces at a time, to keep memory small

        def summed(owners: np.ndarray, nodes: np.ndarray, reference: np.ndarray) -> np.ndarray:
            centres, radii = _balls(nodes)
            split = (
                _squares(centres.T, electrode) + lift**2 < (_APART[domain.dimension] * radii) ** 2
            )
            _, index, counts = np.unique(owners, return_inverse=True, return_counts=True)
            split &= counts[index] <= _MOST_PIECES
            moments, kept = np.empty((len(owners), self._basis.shape[1])), np.flatnonzero(~split)
            for some in (kept[start : start + count] for start in range(0, len(kept), count)):
                moments[some] = integrals(owners[some], nodes[some], reference[some])
            if split.any():
                pieces = map(subdivision.children, (nodes[split], reference[split]))
                parts = summed(owners[split].repeat(subdivision.family), *pieces)
                moments[split] = subdivision.joined(parts)
            return moments

        whole = np.broadcast_to(domain.element.points, (len(cells), *domain.element.points.shape))
        return summed(cells, domain.node_coordinates(cells), whole)

    def projected(self, electrodes: np.ndarray) -> np.ndarray:
        """For electrodes near lines or a surface."""
        space, rule, domain = self._space, self._space.rule, self._domain
        leads = np.zeros((len(electrodes), space.size))
        kernels = [self._projection(electrode) for electrode in electrodes]
        gradients = shapes.basis_gradients(space.element, rule.points)
        with collectively(space.comm):
            for cells, pull in self._pulls(rule) if kernels else ():
                jacobians = domain.jacobians(domain.centre if domain.affine else rule.points, cells)
                metric = pull @ inverses(jacobians).swapaxes(-1, -2) * rule.weights[:, None, None]
                metric, dofs = np.moveaxis(metric, (2, 3), (0, 1)).copy(), space.dofs[cells]
                for lead, kernel in zip(leads, kernels, strict=True):
                    currents = (metric * (kernel[dofs] @ gradients.swapaxes(1, 2))).sum(axis=1)
                    np.add.at(lead, dofs.ravel(), -(currents @ gradients).sum(axis=0).ravel())
        return leads

    def _projection(self, electrode: np.ndarray) -> np.ndarray:
        """1/|x − p| at the nodes. Those around the electrode have its projection instead."""
        space, dimension, radius = self._space, self._domain.dimension, self.radius_near(electrode)
        lift = _LIFT[dimension] * radius
        distances = np.sqrt(_squares(space.coordinates.T, electrode) + lift**2)
        is_free = distances < (_APART[dimension] + _REACH) * radius
        cells = np.flatnonzero(is_free[space.dofs[: len(self._radii)]].any(axis=1))
        dofs, free = space.dofs[cells], np.flatnonzero(is_free)

        def integrals(_: np.ndarray, nodes: np.ndarray, __: np.ndarray) -> np.ndarray:
            squares = _squares(np.moveaxis(shapes.mapped(self._geometry, nodes), -1, 0), electrode)
            weights = self._rule.weights * measures(self._jacobians(nodes))
            return weights / np.sqrt(squares + lift**2) @ self._basis

        sums, basis = np.zeros(space.size), shapes.basis(space.element, space.rule.points)
        weights = space.rule.weights * space.measures[cells]

        def gathered(moments: np.ndarray) -> np.ndarray:
            sums[dofs], sums[free] = 0, 0
            np.add.at(sums, dofs, moments)
            return space.halo.combine(sums)[free]

        def mass_times(values: np.ndarray) -> np.ndarray:
            return gathered((values[dofs] @ basis.T * weights) @ basis)

        def dot(a: np.ndarray, b: np.ndarray) -> float:
            return space.comm.allreduce(float((a * b)[free < space.owned].sum()))

        # These are conjugate gradients, preconditioned by the diagonal.
        kernel, direction = np.where(is_free, 0, 1 / distances), np.zeros(space.size)
        residual = gathered(self._in_pieces(integrals, electrode, lift, cells)) - mass_times(kernel)
        diagonal = gathered(weights @ basis**2)
        first = last = size = dot(residual, residual / diagonal)
        for _ in range(_MOST_ITERATIONS):
            if size <= _RTOL**2 * first:
                break
            direction[free] = residual / diagonal + size / last * direction[free]
            length = size / dot(direction[free], product := mass_times(direction))
            kernel[free] += length * direction[free]
            residual -= length * product
            last, size = size, dot(residual, residual / diagonal)
        return kernel


def _pull(jacobians: np.ndarray, diffusion: np.ndarray) -> np.ndarray:
    return inverses(jacobians) @ diffusion * measures(jacobians)[..., None, None]


def _squares(points: np.ndarray, electrode: np.ndarray) -> np.ndarray:
    """Of the distances from points whose first axis holds the coordinates."""
    return np.add.reduce([(x - p) ** 2 for x, p in zip(points, electrode, strict=True)])


def _balls(nodes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The centre and the radius of a ball around each piece."""
    centres = nodes.mean(axis=1)
    return centres, np.linalg.norm(nodes - centres[:, None], axis=2).max(axis=1, initial=0)
