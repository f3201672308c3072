"""tips.csv: where the level curves of two fields cross, linked into tracks."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import basix
import numpy as np

from ..errors import InputError
from ..geometry import shapes
from ..space.discretisation import Discretisation
from ..storage.tables import row_text
from .observer import Memory
from .tables import TableSampler

_REACH = 0.2  # of the mesh's diagonal: the farthest that a tip moves from one frame to the next


class Tips(TableSampler):
    """The charge is the sign of (grad u × grad v)·n, with the fields in the model's order."""

    files = ("tips.csv",)

    def __init__(
        self, space: Discretisation, names: Sequence[str], levels: Mapping[str, float], every: float
    ) -> None:
        if space.domain.dimension != 2:
            raise InputError("output.tips: tips exist on flat meshes and surfaces only. Remove it.")
        rows = [row for row, name in enumerate(names) if name in levels]
        super().__init__(space.comm, ("t", "tip", "x", "y", "z", "charge"), every, rows)
        self._space = space
        self._levels = dict(enumerate(levels[names[row]] for row in rows))
        self._dofs = space.dofs[: space.domain.owned_cells].astype(np.intp)
        self._seeds = basix.create_lattice(
            space.element.cell_type, space.degree + 1, basix.LatticeType.equispaced, True
        )
        self._diagonal = float(np.linalg.norm(np.ptp(space.domain.bounding_box, axis=0)))
        self._previous = np.empty((0, 5))  # rows of tip, x, y, z, charge
        self._tracks = 0

    def _open(self, folder: Path, memory: Memory | None) -> None:
        super()._open(folder, memory)
        if memory:
            self._previous, self._tracks = np.reshape(memory["previous"], (-1, 5)), memory["tracks"]

    def _memory(self) -> Memory:
        return {**super()._memory(), "previous": self._previous.tolist(), "tracks": self._tracks}

    def _record(self, t: float, state: np.ndarray) -> None:
        found = self._distinct(np.concatenate(self._comm.allgather(self._find(state))))
        rows = np.column_stack([self._link(found), found])
        self._previous = rows[np.argsort(rows[:, 0])]
        for tip, x, y, z, charge in self._previous.tolist():
            self._table.add(row_text((t, int(tip), x, y, z, int(charge))))

    def _find(self, state: np.ndarray) -> np.ndarray:
        """Rows of x, y, z, charge, by Newton's method in each cell that both curves may cross."""
        space, domain = self._space, self._space.domain
        cells = np.arange(len(self._dofs))
        for row, level in self._levels.items():
            nodal = state[row][self._dofs[cells]] - level
            low, high = nodal.min(axis=1), nodal.max(axis=1)
            margin = (high - low) / 4  # a polynomial overshoots its nodal values
            cells = cells[
                (low < margin)
                & (high > -margin)
                & (margin > 1e-12 * np.abs([low + level, high + level]).max(axis=0))
            ]
        points = np.tile(self._seeds, (len(cells), 1))
        cells = cells.repeat(len(self._seeds))
        nodal = np.stack([state[row][self._dofs[cells]] - x for row, x in self._levels.items()], 1)
        tips = [np.empty((0, 4))]
        for _ in range(20):
            if not len(cells):
                break
            table = space.element.tabulate(1, points)[..., 0]
            (u, u_x, u_y), (v, v_x, v_y) = np.einsum("dpn,pfn->fdp", table, nodal)
            determinant = u_x * v_y - u_y * v_x
            regular = np.abs(determinant) > 1e-9 * np.hypot(u_x, u_y) * np.hypot(v_x, v_y)
            move = np.column_stack([v_y * u - u_y * v, u_x * v - v_x * u])
            move /= np.where(regular, determinant, 1)[:, None]
            points = points - move
            settled = np.abs(move).max(axis=1) < 1e-9
            hit = regular & settled & shapes.inside(domain.shape, points, 1e-9)
            if hit.any():
                position, jacobian = domain.map_pairs(points[hit], cells[hit])
                side = np.linalg.det(jacobian[:, :2]) if domain.ambient_dimension == 2 else 1
                tips.append(np.column_stack([position, np.sign(determinant[hit] * side)]))
            going = regular & ~settled & shapes.inside(domain.shape, points, 0.3)
            cells, points, nodal = cells[going], points[going], nodal[going]
        return self._distinct(np.concatenate(tips))

    def _distinct(self, tips: np.ndarray) -> np.ndarray:
        """Many seeds, and both cells of an edge, find the same tip. Sorted by position."""
        tips = tips[np.lexsort((tips[:, :3] / self._diagonal).round(6).T[::-1])]
        kept = []
        while len(tips):
            kept.append(tips[0])
            tips = tips[np.linalg.norm(tips[:, :3] - tips[0, :3], axis=1) > 1e-7 * self._diagonal]
        return np.reshape(kept, (-1, 4))

    def _link(self, tips: np.ndarray) -> np.ndarray:
        """Track numbers. Nearest pairs of equal charge go first; any other tip is new."""
        gaps = np.linalg.norm(tips[:, None, :3] - self._previous[:, 1:4], axis=-1)
        gaps[tips[:, None, 3] != self._previous[:, 4]] = np.inf
        numbers = np.full(len(tips), -1)
        while gaps.size and gaps.min() <= _REACH * self._diagonal:
            tip, earlier = np.unravel_index(gaps.argmin(), gaps.shape)
            numbers[tip] = self._previous[earlier, 0]
            gaps[tip, :] = gaps[:, earlier] = np.inf
        new = np.flatnonzero(numbers < 0)
        numbers[new] = self._tracks + np.arange(len(new))
        self._tracks += len(new)
        return numbers
