"""probes.csv: the fields at given points."""

from collections.abc import Mapping

import numpy as np

from ..errors import InputError
from ..geometry import shapes
from ..geometry.location import locate
from ..space.discretisation import Discretisation
from ..stepping.step import Step
from .tables import TableSampler


class PointValues:
    """Evaluates vectors at points. Each rank answers for its own `indices`."""

    def __init__(self, space: Discretisation, points: np.ndarray) -> None:
        self._comm, self.points = space.comm, points
        location = locate(space.domain, points)
        self.found, self.indices = location.found, location.indices
        self.nodes = space.dofs[location.cells].astype(np.intp)
        self._basis = shapes.basis(space.element, location.reference)
        self._owners = np.concatenate(self._comm.allgather(self.indices))

    def own(self, vectors: np.ndarray) -> np.ndarray:
        """(..., nodes) → (..., own points)"""
        return self.from_nodes(vectors.take(self.nodes, axis=-1))

    def from_nodes(self, nodal: np.ndarray, chosen: np.ndarray | slice = slice(None)) -> np.ndarray:
        """The same, from the values at `nodes[chosen]`."""
        return np.einsum("...pn,pn->...p", nodal, self._basis[chosen])

    def collect(self, own: np.ndarray) -> np.ndarray:
        """(..., own points) → (..., all points) on every rank, with NaN where none was found."""
        values = np.full((*own.shape[:-1], len(self.points)), np.nan)
        values[..., self._owners] = np.concatenate(self._comm.allgather(own), axis=-1)
        return values


def transferred(space: Discretisation, state: np.ndarray, other: Discretisation) -> np.ndarray:
    """A state at the nodes of another space. Collective."""
    comm = space.comm
    for rank in range(comm.size):
        values = PointValues(
            space, comm.bcast(other.coordinates if comm.rank == rank else None, rank)
        )
        whole = values.collect(values.own(state))
        if comm.rank == rank:
            own = whole
    return own


def place_probes(space: Discretisation, points: np.ndarray) -> PointValues:
    domain = space.domain
    values = PointValues(space, points)
    if not values.found.all():
        index, size = int(values.found.argmin()), domain.ambient_dimension
        low, high = domain.bounding_box[:, :size].round(9).tolist()
        raise InputError(
            f"output.probes: probe {index} at {points[index, :size].tolist()} is outside the mesh, "
            f"which spans {low} to {high}. Move it, or check its units against mesh.scale."
        )
    return values


class Probes(TableSampler):
    files = ("probes.csv",)

    def __init__(
        self,
        space: Discretisation,
        values: PointValues,
        rows: Mapping[str, int],
        every: float | None,
    ) -> None:
        super().__init__(
            space.comm, ["t", "probe", "x", "y", "z", *rows], every, list(rows.values())
        )
        self._values = values
        # One template for all rows: with 10,000 probes, formatting is the whole cost.
        self._template = "".join(
            f"@,{index},{x!r},{y!r},{z!r}{',%r' * len(rows)}\n"
            for index, (x, y, z) in enumerate(values.points.tolist())
        )

    def observe(self, step: Step) -> None:
        for t in self._schedule.due(step):
            self._add(t, self._values.from_nodes(step.state_at(t, self._rows, self._values.nodes)))

    def _record(self, t: float, state: np.ndarray) -> None:
        self._add(t, self._values.own(state))

    def _add(self, t: float, own: np.ndarray) -> None:
        values = self._values.collect(own)
        if self._comm.rank == 0:
            rows = self._template % tuple(values.T.ravel().tolist())
            self._table.add(rows.replace("@", repr(t)))
