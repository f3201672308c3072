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
from .tracks import Tracks


class Tips(TableSampler):
    """The charge is the sign of (grad u × grad v)·n, with the fields in the model's order."""

    files = ("tips.csv",)

    def __init__(
        self, space: Discretisation, names: Sequence[str], levels: Mapping[str, float], every: float
    ) -> None:
        if space.domain.dimension == 1:
            raise InputError("output.tips: a wave along a line has no tip. Remove it.")
        rows = [row for row, name in enumerate(names) if name in levels]
        super().__init__(space.comm, ("t", "tip", "x", "y", "z", "charge"), every, rows)
        self._space = space
        self._levels = dict(enumerate(levels[names[row]] for row in rows))
        self._dofs = space.dofs[: space.domain.owned_cells].astype(np.intp)
        self._seeds = basix.create_lattice(
            space.element.cell_type, space.degree + 1, basix.LatticeType.equispaced, True
        )
        self._tracks = Tracks(space.domain)

    def _open(self, folder: Path, memory: Memory | None) -> None:
        super()._open(folder, memory)
        if memory:
            self._tracks.resume(memory["previous"], memory["tracks"], 4)

    def _memory(self) -> Memory:
        return {**super()._memory(), **self._tracks.memory()}

    def _record(self, t: float, state: np.ndarray) -> None:
        tracks, domain = self._tracks, self._space.domain
        found = self._distinct(np.concatenate(self._comm.allgather(self._find(state))))
        earlier = tracks.previous.reshape(-1, 4)
        gaps = domain.separations(found[:, None, :3], earlier[:, :3])
        tracks.link(found, np.where(found[:, None, 3] == earlier[:, 3], gaps, np.inf))
        for tip, (x, y, z, charge) in zip(
            tracks.numbers.tolist(), tracks.previous.tolist(), strict=True
        ):
            self._table.add(row_text((t, tip, x, y, z, int(charge))))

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
                tips.append(
                    np.column_stack([domain.wrapped(position), np.sign(determinant[hit] * side)])
                )
            going = regular & ~settled & shapes.inside(domain.shape, points, 0.3)
            cells, points, nodal = cells[going], points[going], nodal[going]
        return self._distinct(np.concatenate(tips))

    def _distinct(self, tips: np.ndarray) -> np.ndarray:
        """Many seeds, and both cells of an edge, find the same tip. Sorted by position."""
        domain = self._space.domain
        tips = tips[np.lexsort((tips[:, :3] / domain.diagonal).round(6).T[::-1])]
        kept = []
        while len(tips):
            kept.append(tips[0])
            tips = tips[domain.separations(tips[:, :3], tips[0, :3]) > 1e-7 * domain.diagonal]
        return np.reshape(kept, (-1, 4))
