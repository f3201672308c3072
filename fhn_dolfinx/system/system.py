"""The discrete system M w′ = F(w) + S(t) − K w, as the time schemes see it."""

from collections.abc import Callable, Sequence
from functools import cached_property, partial

import numpy as np

from ..case.schema import Case
from ..kernels.compiler import Compiler, addresses
from ..kernels.vectors import Combiner
from ..solvers.block_solver import AssembledBlocks, BlockSolver, MatrixFreeBlocks
from ..solvers.field_solver import FieldOperator
from ..solvers.fused import FusedSolver
from ..solvers.krylov import Krylov
from ..space.discretisation import Discretisation
from ..space.tissue import Tissue
from .fields import Field, FieldMaker
from .nodal import Blocks
from .reaction import Reaction
from .sample import Sample
from .sources import Sources

_NEWTON_TOLERANCE = 1e-6
_LOOSE, _LOOSEST = 0.01, 0.08  # tolerances that only the predictor sets, and not the accuracy
_AS_THEY_ARE = np.eye(3)


class System:
    """A state is an array (fields, nodes) whose ghosts are up to date.

    A load has the same shape, with contributions still in its ghosts; `solve` gathers them.
    """

    def __init__(
        self,
        case: Case,
        space: Discretisation,
        tissue: Tissue,
        blocks: Blocks = (),
        typical: np.ndarray | None = None,
        *,
        eases_solves: bool = False,
    ) -> None:
        """For a cell model, the planner has found the `blocks` and each state's `typical` size."""
        self.typical, self._tissue, self._eases_solves = typical, tissue, eases_solves
        self.space, self.comm, self.equations = space, space.comm, tissue.equations
        self.combiner = Combiner(Compiler(space.comm, space.clock), space.comm, space.owned)
        self.names = list(case.fields)
        self.implicit = case.time.reaction == "implicit"
        self.tolerance, self._wishes = float(case.solver.tolerance or 0), case.solver.petsc
        self._maker = maker = FieldMaker(case, space, tissue)
        self.weak_form = maker.weak_form
        self.fields = [maker.field(row, name) for row, name in enumerate(self.names)]
        self._solvers = [(field, field.solver) for field in self.fields if field.solver]
        self.reaction = Reaction(maker.batches, tissue, self.fields, blocks)
        self.kinetics = self.reaction.at_nodes
        self.sources = Sources(case, maker.batches, tissue, self.weak_form)
        self._load = self.vector()

    @cached_property
    def sample(self) -> Sample:
        return Sample(self.space, self._tissue, self.fields, self.kinetics)

    def tolerance_at(self, order: int) -> float:
        """Of a solve. Each order less halves what the next predictor makes of its leftovers."""
        if not (self._eases_solves and _LOOSE <= self.tolerance <= _LOOSEST):
            return self.tolerance
        return min(self.tolerance * 2 ** (5 - order), _LOOSEST)

    def vector(self) -> np.ndarray:
        return np.zeros((len(self.fields), self.space.size))

    def operator(self, field: Field) -> FieldOperator:
        """A field without a mass has none while it steps, and gets a new one here."""
        if field.solver:
            return field.solver.operator
        return self._maker.operator(field.name, field.dirichlet)

    @property
    def diffusion_rate(self) -> float:
        """How fast the quickest field diffuses across a cell."""
        return max((solver.operator.cells.rate for _, solver in self._solvers), default=0.0)

    def correctors(self) -> list[Krylov | FusedSolver]:
        owners = [self.blocks] if self.implicit else [solver for _, solver in self._solvers]
        return [krylov for owner in owners for krylov in owner.solvers]

    def check_options(self, c: float, state: np.ndarray) -> None:
        if self._wishes and self.implicit:
            self.blocks.prepare(c, state, 0.0, np.ones(len(state))).check_options()
        elif self._wishes:
            for _, solver in self._solvers:
                solver.prepare(c).check_options()

    def peaks(self, state: np.ndarray) -> np.ndarray:
        """Each field's largest magnitude on any rank; infinite if it holds a NaN."""
        return self.combiner.peaks(state)

    def scales(self, c: float, t: float, state: np.ndarray, at_least: np.ndarray) -> np.ndarray:
        """A positive size for each field, in its own units, for a step of about c from `state`."""
        peaks = np.maximum(self.peaks(state), at_least)
        if self.typical is not None:
            return np.maximum(peaks, self.typical)
        scales = self.sample.scales(self.sample.jacobians(state, t), c, peaks)
        return np.where(scales > 0, scales, 1.0)  # nothing moves such a field

    def impose(self, state: np.ndarray, t: float, gap: np.ndarray | None = None) -> None:
        """Write the Dirichlet values into a state, keeping state + gap as it is."""
        for field in self.fields:
            if field.dirichlet.exists:
                row, nodes, values = field.row, field.dirichlet.nodes, field.dirichlet.values(t)
                if gap is not None:
                    gap[row, nodes] += state[row, nodes] - values
                state[row, nodes] = values

    def linear_load(self, massed: np.ndarray, c: float, diffused: np.ndarray) -> np.ndarray:
        """M massed − c K diffused, in an array that the next call reuses."""
        for field in self.fields:
            if not field.has_mass:
                self._load[field.row] = massed[field.row]
        return self._load_with_mass(massed, c, diffused)

    def _load_with_mass(self, massed: np.ndarray, c: float, diffused: np.ndarray) -> np.ndarray:
        for field, solver in self._solvers:
            load = self._load[field.row]
            load.fill(0)
            solver.operator.add(massed[field.row], -c, diffused[field.row], load)
        return self._load

    def solve(
        self, c: float, load: np.ndarray, state: np.ndarray, linearised_at: float | None = None
    ) -> None:
        """state += (M + cK)⁻¹ load. Given a time, J at `state` is taken from K."""
        self._gather(load, self.fields)
        if linearised_at is not None:
            self._solve_blocks(c, load, state, linearised_at)
            return
        self._solve_fields(c, load, state, self.tolerance, damped=False)
        for field in self.fields:
            if not field.has_mass:
                state[field.row] += load[field.row]

    def correct(
        self, c: float, t: float, gap: np.ndarray, extrapolated: np.ndarray, state: np.ndarray
    ) -> None:
        """Solve M (w − state − gap) = c (F(extrapolated) + S(t) − K w) for w, in place of `state`.

        A stiff field's rate also has the term −σ (w − extrapolated). With implicit reaction, this
        is one Newton step from `extrapolated`.
        """
        self.advance(c, t, addresses(gap, extrapolated, state), _AS_THEY_ARE, state)

    def advance(
        self,
        c: float,
        t: float,
        levels: Sequence[int],
        weights: np.ndarray,
        state: np.ndarray,
        order: int = 5,
        length: float | None = None,
    ) -> None:
        """`correct`, with its three arguments as sums of levels: see `NodalKinetics.advance`."""
        kinetics = self.kinetics
        if self.implicit:
            gap, extrapolated, guess = weights
            weights = np.array([gap + guess - extrapolated, extrapolated, extrapolated])
        kinetics.advance(c, t, levels, weights, state, order, length)
        for field, _ in self._solvers:
            if field.dirichlet.exists:
                at, values = (field.row, field.dirichlet.nodes), field.dirichlet.values(t)
                damping = kinetics.damping[at] if field.is_stiff else 1
                kinetics.gap[at] += damping * (state[at] - values)
                state[at] = values
        load = self._load_with_mass(kinetics.gap, c, state)  # M serves the nodal rates too
        if integrated := self.reaction.by_quadrature:
            integrated.add(load, c, t, state if self.implicit else kinetics.extrapolated)
        self.sources.add(load, c, t)
        self._gather(load, [field for field, _ in self._solvers])
        if self.implicit:
            self._solve_blocks(c, load, state, t)
        else:
            self._solve_fields(c, load, state, self.tolerance_at(order), damped=True)
        if any(field.dirichlet.exists and not field.has_mass for field in self.fields):
            self.impose(state, t)

    def _gather(self, load: np.ndarray, fields: Sequence[Field]) -> None:
        for field in fields:
            if field.has_mass:
                self.space.halo.gather(load[field.row])
            load[field.row, field.dirichlet.nodes] = 0

    def _solve_fields(
        self, c: float, load: np.ndarray, state: np.ndarray, tolerance: float, *, damped: bool
    ) -> None:
        owned, dampings = self.space.owned, self.kinetics.damping
        for field, solver in self._solvers:
            damping = dampings[field.row] if damped and field.is_stiff else None
            state[field.row, :owned] += solver.solve(c, load[field.row, :owned], damping, tolerance)
            self.space.halo.update(state[field.row])

    def _solve_blocks(self, c: float, load: np.ndarray, state: np.ndarray, t: float) -> None:
        rhs = load[:, : self.space.owned]
        masses = [self._maker.unit if field.has_mass else 1 for field in self.fields]
        scales = self.scales(c, t, state, self.peaks(rhs) / masses)
        state[:, : self.space.owned] += self.blocks.solve(c, state, t, scales, rhs)
        for values in state:
            self.space.halo.update(values)

    @cached_property
    def blocks(self) -> BlockSolver:
        solvers = [field.solver for field in self.fields]
        kinetics = self.reaction.add_slopes, self.kinetics.damping_at
        matrix_free = MatrixFreeBlocks(self.space, solvers, *kinetics, self._fixed())
        if not self.implicit:  # only the Newton iteration of the start needs it
            return BlockSolver(matrix_free, None, _NEWTON_TOLERANCE, {})
        return BlockSolver(matrix_free, self.assembled_blocks, self.tolerance, self._wishes)

    @property
    def assembled_blocks(self) -> Callable[[], AssembledBlocks]:
        """What makes them, if they are ever needed."""
        parts = self.space, self.equations, self.weak_form, self._fixed(), self._maker.unit
        return partial(AssembledBlocks, *parts)

    def _fixed(self) -> np.ndarray:
        """The Dirichlet nodes, as rows of the block system."""
        owned = self.space.owned
        return np.concatenate([f.row * owned + f.dirichlet.owned_nodes for f in self.fields])
