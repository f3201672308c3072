"""The system on a part of the mesh, with some nodes held."""

from collections.abc import Callable, Sequence

import numpy as np

from ..errors import BlowUpError
from ..solvers.field_solver import PATIENCE
from ..solvers.fused import FusedSolver
from ..space.window import Extent, Window
from .system import System

type Values = Callable[[float], np.ndarray]  # at a time: (fields with a mass, held nodes)


def can_be_parted(system: System) -> bool:
    """Its fields meet only at the nodes and inside cells, and nothing else is imposed on them."""
    solvers = [field.solver for field in system.fields if field.solver]
    return (
        not system.implicit
        and system.sources.is_steady
        and all(field.is_nodal and not field.dirichlet.exists for field in system.fields)
        and all(solver.operator.facets is None and solver.longest_fused for solver in solvers)
    )


class Part:
    """Like a `System`, for steps of BDF. All methods are collective."""

    def __init__(
        self, system: System, window: Window | None, held: np.ndarray, values: Values | None = None
    ) -> None:
        """Without a window it has all nodes. The `held` ones take `values`, or their guess."""
        self._extent: Extent = window or system.space
        self._held, self._values = held, values
        self._tolerance_at = system.tolerance_at
        self.combiner = system.combiner.owning(self._extent.owned)
        self.kinetics = system.kinetics.restricted(window) if window else system.kinetics
        nodes = window.nodes if window else slice(None)
        self._sources = {row: load[nodes] for row, load in system.sources.steady_rows().items()}
        self._fields = []
        for field in system.fields:
            if field.solver:
                whole = field.solver.operator.cells
                operator = whole.restricted(window) if window else whole.holding(held)
                self._fields.append((field, operator, FusedSolver(operator, self._extent)))
        self._load = np.empty(self._extent.size)

    def advance(
        self,
        c: float,
        t: float,
        levels: Sequence[int],
        weights: np.ndarray,
        state: np.ndarray,
        order: int,
        length: float,
    ) -> None:
        """As `System.advance`."""
        kinetics, extent, held, load = self.kinetics, self._extent, self._held, self._load
        kinetics.advance(c, t, levels, weights, state, order, length)
        given = self._values(t) if self._values else None
        for index, (field, operator, solver) in enumerate(self._fields):
            values, gap = state[field.row], kinetics.gap[field.row]
            damping = kinetics.damping[field.row] if field.is_stiff else None
            if given is not None:
                change = values[held] - given[index]
                gap[held] += change if damping is None else damping[held] * change
                values[held] = given[index]
            load.fill(0)
            if field.row in self._sources:
                load += c * self._sources[field.row]
            operator.apply(gap, -c, values, load)
            extent.halo.gather(load)
            correction = solver.solve(
                c, load[: extent.owned], damping, self._tolerance_at(order), PATIENCE
            )
            if correction is None:
                raise BlowUpError  # a shorter step is easier to solve for
            values[: extent.owned] += correction
            extent.halo.update(values)

    def close(self) -> None:
        for field, _, solver in self._fields:
            assert field.solver is not None
            field.solver.count_in(solver)
            solver.destroy()
