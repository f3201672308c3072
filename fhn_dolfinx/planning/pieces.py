"""Pieces of a mesh, laid flat and turned to the fibres, through which a plane wave can be sent.

Each cell has a frame: the fibre, and then the directions across it that are nearest to the axes
of space. Without fibres it has those axes alone. Sizes of cells are logarithms, along those axes.
"""

import itertools
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from ..geometry import shapes
from ..geometry.box import box_arrays
from ..geometry.domain import Cells, Domain, measures
from ..space.diffusivity import Diffusivity
from ..space.discretisation import Discretisation
from ..space.tissue import Tissue

_SMOOTHINGS = 2  # A front feels the mean of some cells, so sizes go to the vertices and back.
_SEEDS = 2048  # This caps the cells at which a piece may be cut.
_SHIFTS = 4  # A box that sticks out of the mesh moves inwards, by half of that each time.
_BENT = 0.5  # A piece ends where a surface has turned away so far, as a cosine.
# A wave that widens is slower. So a piece's cross-section is taken at these shares of its length,
# which are no simple fractions, and the least must have the last share of the largest.
_STATIONS, _EVEN = np.linspace(0.15, 0.85, 6) + 1e-3, 0.8
_DIGITS = 5  # What is summed over ranks is rounded, so that their number tips no choice.


class Piece(NamedTuple):
    points: np.ndarray  # in the frame of its seed
    cells: np.ndarray
    axis: int  # along which the wave is to run
    smoothed: np.ndarray  # the sizes that its cells have in the mesh

    def sizes(self, shape: str) -> np.ndarray:
        return sizes_of(shape, self.points[self.cells])

    def with_sizes(self, shape: str, sizes: np.ndarray) -> "Piece":
        """Stretched until its cells have these, on average."""
        return self._replace(points=self.points * np.exp(sizes - self.sizes(shape).mean(axis=0)))


class Seeds(NamedTuple):
    """Cells in an order that no partition changes."""

    centres: np.ndarray
    frames: np.ndarray  # (cells, 3, axes)
    sizes: np.ndarray


def sizes_of(shape: str, vertices: np.ndarray) -> np.ndarray:
    """From (cells, vertices, axes). They are a brick's sides, and a regular simplex's edge."""
    ends = vertices[:, shapes.sub_entities(shape, 1)]
    squares = ((ends[:, :, 1] - ends[:, :, 0]) ** 2).mean(axis=1)
    return np.log(squares * vertices.shape[2]) / 2


def regular_piece(shape: str, sizes: np.ndarray, counts: list[int], axis: int) -> Piece:
    arrays = box_arrays(MPI.COMM_SELF, [np.arange(count + 1.0) for count in counts], shape)
    piece = Piece(arrays.points[:, : len(counts)], arrays.cells, axis, sizes[None])
    return piece.with_sizes(shape, sizes)


def _tangents(domain: Domain, nodes: np.ndarray) -> np.ndarray:
    """(cells, 3, 3): the projection onto each cell."""
    if domain.dimension == 3:
        return np.tile(np.eye(3), (len(nodes), 1, 1))
    basis = np.linalg.qr(domain.jacobians_of(nodes, domain.centre)[:, 0])[0]
    return basis @ basis.swapaxes(1, 2)


class Cutter:
    """All methods are collective."""

    def __init__(self, space: Discretisation, tissue: Tissue, field: str) -> None:
        self._domain = domain = space.domain
        self._corners = corners = len(shapes.vertices(domain.shape))
        parts = tissue.equations.diffusions_of(field)
        self._fibres = None if all(x.isotropic for x in parts) else Diffusivity(tissue, field)

        def own_sizes(cells: slice) -> np.ndarray:
            vertices = domain.node_coordinates(cells)[:, :corners]
            return sizes_of(domain.shape, vertices @ self._frames(cells))

        def volumes(cells: slice) -> np.ndarray:
            return measures(domain.jacobians(domain.centre, cells))

        sizes = tissue.tabulate(own_sizes, (domain.dimension,))
        for _, column in itertools.product(range(_SMOOTHINGS), sizes.T):
            column[:] = space.averaged(column[:, None])[space.dofs[:, :corners]].mean(axis=1)
        #: (cells, axes), smoothed.
        self.sizes = sizes.round(_DIGITS)
        self._volumes = tissue.tabulate(volumes, (1,))[: domain.owned_cells, 0]
        # The middle of its bounds is the same for all simplices of a brick, so a box is cut flat.
        self._centres = tissue.tabulate(self._middles, (3,))[: domain.owned_cells].T.copy()

    def _middles(self, cells: Cells) -> np.ndarray:
        vertices = self._domain.node_coordinates(cells)
        return (vertices.min(axis=1) + vertices.max(axis=1)) / 2

    def _frames(self, cells: Cells) -> np.ndarray:
        domain, axes = self._domain, []
        left = _tangents(domain, domain.node_coordinates(cells))
        for axis in range(domain.dimension):
            nearest = np.einsum("cii->ci", left).round(_DIGITS).argmax(axis=1)
            vectors = left[np.arange(len(left)), nearest]
            if self._fibres and not axis:
                fibres = self._fibres.tangent_fibres(domain.centre, cells)[:, 0]
                vectors = np.where(fibres.any(axis=1, keepdims=True), fibres, vectors)
            axes.append(unit := vectors / np.linalg.norm(vectors, axis=1, keepdims=True))
            left = left - unit[:, :, None] * unit[:, None]
        return np.stack(axes, axis=2)

    def seeds(self, among: np.ndarray) -> Seeds:
        """Some of the cells of this mask. Large cells are few, so they get a second chance."""
        domain, comm = self._domain, self._domain.comm
        cells = np.flatnonzero(among[: domain.owned_cells])
        draws = shapes.scrambled(domain.cell_numbers[cells]) / float(np.iinfo(np.uint64).max)
        count, volume = comm.allreduce(np.array([len(cells), self._volumes[cells].sum()]))
        chosen = draws <= _SEEDS / 2 * (1 / count + self._volumes[cells] / volume)
        cells, order = cells[chosen], np.argsort(np.concatenate(comm.allgather(draws[chosen])))
        own = self._centres.T[cells], self._frames(cells), self.sizes[cells]
        return Seeds(*(np.concatenate(comm.allgather(x))[order] for x in own))

    def cut(
        self,
        centre: np.ndarray,
        frame: np.ndarray,
        sides: np.ndarray,
        axis: int,
        shortest: float,
        among: np.ndarray | None,
    ) -> tuple[float, Piece] | None:
        """The cells in a box near `centre`, and their merit, which is 1 at best.

        None if no plane wave can run along `axis` there for the `shortest` length. Given a mask
        `among`, it takes only those cells.
        """
        domain, comm, reach = self._domain, self._domain.comm, np.linalg.norm(sides)
        near = np.flatnonzero(np.abs(self._centres[0] - centre[0]) < reach)
        for row, x in zip(self._centres[1:], centre[1:], strict=True):
            near = near[np.abs(row[near] - x) < reach]
        near = near if among is None else near[among[near]]
        places, shift = (self._centres.T[near] - centre) @ frame / sides, np.zeros(len(sides))
        for _ in range(_SHIFTS + 1):
            inside = (np.abs(places - shift) < 0.5).all(axis=1)
            weights = self._volumes[near[inside]]
            sums = comm.allreduce(np.append(weights @ places[inside], weights.sum()))
            if not sums[-1]:
                return None
            shift = (sums[:-1] / sums[-1]).round(2) + 1e-3 * np.pi  # No centre lies on a side.
        cells = near[inside]
        own = domain.cell_numbers[cells], domain.cell_nodes[cells], domain.node_coordinates(cells)
        numbers, *arrays = (np.concatenate(comm.allgather(x)) for x in (*own, self.sizes[cells]))
        labels, nodes, sizes = (x[np.argsort(numbers)] for x in arrays)
        piece = self._flattened(labels, nodes - centre, sizes, frame, axis)
        merit = _merit(piece, domain.shape, sides, shortest) if piece else 0.0
        return (merit, piece) if piece and merit else None

    def _flattened(
        self, labels: np.ndarray, nodes: np.ndarray, sizes: np.ndarray, frame: np.ndarray, axis: int
    ) -> Piece | None:
        """The part that is joined to the origin, with edges as near to their lengths as can be."""
        from scipy.sparse import coo_array, csgraph, linalg  # They are slow to load.

        domain = self._domain
        frames, kept = np.broadcast_to(frame, (len(nodes), *frame.shape)), np.ones(len(nodes), bool)
        if (
            is_curved := domain.dimension < domain.ambient_dimension
        ):  # The frame turns to each cell.
            left, cosines, right = np.linalg.svd(_tangents(domain, nodes) @ frame, False)
            frames, kept = left @ right, cosines.min(axis=1) > _BENT
        if not kept.any():
            return None
        labels, vertices = labels[kept, : self._corners], nodes[kept, : self._corners]
        cells: np.ndarray = np.unique(labels, return_inverse=True)[1].reshape(labels.shape)
        links = np.ones(cells.size), (cells[:, :1].repeat(self._corners), cells.ravel())
        parts = csgraph.connected_components(coo_array(links, (cells.max() + 1,) * 2), False)[1]
        nearest = np.linalg.norm(vertices.mean(axis=1), axis=1).argmin()
        joined = parts[cells[:, 0]] == parts[cells[nearest, 0]]
        cells = np.unique(cells[joined], return_inverse=True)[1].reshape(-1, self._corners)
        flat = vertices[joined] @ frames[kept][joined]
        points = np.empty((cells.max() + 1, domain.dimension))
        points[cells] = flat
        if is_curved:
            starts, ends = np.transpose(shapes.sub_entities(domain.shape, 1))
            columns = np.array([cells[:, starts].ravel(), cells[:, ends].ravel()])
            rows = np.indices(columns.shape)
            edges = coo_array((2.0 * rows[0].ravel() - 1, (rows[1].ravel(), columns.ravel())))
            wanted = (flat[:, ends] - flat[:, starts]).reshape(-1, domain.dimension)
            points = np.column_stack([linalg.lsqr(edges, x, atol=1e-9)[0] for x in wanted.T])
        return Piece(points, cells, axis, sizes[kept][joined])


def _merit(piece: Piece, shape: str, sides: np.ndarray, shortest: float) -> float:
    """It falls if the piece does not fill its box, or if its cells or its width change."""
    vertices, sizes = piece.points[piece.cells], piece.sizes(shape)
    low, high = (f(vertices[..., piece.axis], axis=1) for f in (np.min, np.max))
    start, length = low.min(), high.max() - low.min()
    centre = shapes.vertices(shape).mean(axis=0, keepdims=True)
    slopes = shapes.basis_gradients(shapes.equispaced(shape, 1), centre)[:, 0]
    volumes = np.abs(np.linalg.det(slopes @ vertices))
    stations = start + length * _STATIONS[:, None]
    crossing = (low <= stations) & (stations < high)
    sections = crossing @ (volumes / (high - low))
    if length < shortest or (evenness := sections.min() / sections.max()) < _EVEN:
        return 0.0
    grading = np.ptp(crossing @ sizes[:, piece.axis] / crossing.sum(axis=1))
    return float(volumes.sum() / sides.prod() * evenness * np.exp(-2 * grading))
