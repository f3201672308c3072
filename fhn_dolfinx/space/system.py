"""The discrete system M w′ = F(w) + S(t) − K w, as the time schemes see it."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import sympy

from ..case.equations import Term
from ..case.schema import Case
from ..case.symbolic import Where, has_jumps
from ..errors import located
from .assembly import FormLoad
from .batches import Batches
from .block_solver import AssembledBlocks, BlockSolver, MatrixFreeBlocks
from .boundary import Dirichlet, boundary_conditions
from .discretisation import Discretisation
from .field_solver import FieldOperator, FieldSolver
from .krylov import Krylov
from .loads import Load
from .reaction import Reaction
from .tissue import Tissue, just_inside
from .vectors import Combiner
from .weak_form import WeakForm

# Of the predictor's residual, which is itself as small as the error of the step.
_FIXED_STEP_TOLERANCE, _ADAPTIVE_TOLERANCE = 1e-6, 1e-3
_NEWTON_TOLERANCE = 1e-6


class System:
    """A state is an array (fields, nodes) whose ghosts are up to date.

    A load has the same shape, with contributions still in its ghosts; `solve` gathers them.
    A field is *pointwise* if its Galerkin equations hold node by node. Its M is the identity.
    """

    def __init__(self, case: Case, space: Discretisation, tissue: Tissue) -> None:
        self.space, self.comm = space, space.comm
        self.combiner = Combiner(space.compiler, space.comm)
        self._tissue, self._equations = tissue, tissue.equations
        self.names = list(case.fields)
        self.implicit = case.time.reaction == "implicit"
        self._nodal = space.collocated or case.space.reaction == "nodal"
        self._wishes = case.solver.petsc
        self.tolerance = case.solver.tolerance or (
            _ADAPTIVE_TOLERANCE if case.time.tolerance else _FIXED_STEP_TOLERANCE
        )
        conditions = boundary_conditions(case, tissue)
        self.weak_form = WeakForm(space, tissue, conditions)
        self._batches, rough = Batches(space), Batches(space, np.float32)
        self._dirichlet = [Dirichlet(space, conditions[name]["value"]) for name in self.names]
        self.operators = [
            FieldOperator(self._batches, rough, tissue, self.weak_form, name, dirichlet)
            for name, dirichlet in zip(self.names, self._dirichlet, strict=True)
        ]
        driven = {*self._equations.source, *(stimulus.field for stimulus in case.stimulus)}
        wishes = {} if self.implicit else self._wishes
        self._solvers = {
            row: FieldSolver(self.operators[row], self.weak_form, name, self.tolerance, wishes)
            for row, name in enumerate(self.names)
            if name in driven or not self._is_pointwise(row)
        }
        self._reaction = self._reaction_of(list(self._equations.reaction.values()))
        self._source = self._source_load(case)
        self._source_is_on = bool(self._equations.source)
        self._fluxes = [
            (row, FormLoad(space, form, None if steady else self.weak_form.time))
            for row, name in enumerate(self.names)
            for steady in (True, False)
            if (form := self.weak_form.flux(name, steady=steady)) is not None
        ]
        self._load = self.vector()

    def _is_pointwise(self, row: int) -> bool:
        equations, name = self._equations, self.names[row]
        rate, fields = equations.reaction[name].expression, set(equations.fields.values())
        slopes = set().union(*(rate.diff(field).free_symbols for field in fields))
        affine = not (slopes & fields or has_jumps(rate))
        options_need_it = self._wishes and not any(map(equations.diffuses, self.names))
        return (affine or self._nodal) and not (
            self.implicit
            or options_need_it
            or equations.diffuses(name)
            or self._dirichlet[row].exists
            or not self._is_uniform(name)
        )

    def _reaction_of(self, rates: Sequence[Term], second: Sequence[sympy.Symbol] = ()) -> Reaction:
        masses = {row: self.operators[row].cells for row in self._solvers}
        nodal = [
            row
            for row, name in enumerate(self.names)
            if row not in masses or (self._nodal and self._is_uniform(name))
        ]
        return Reaction(self._batches, self._tissue, rates, nodal, masses, second)

    def _is_uniform(self, name: str) -> bool:
        """Kinetics that vary in space may jump between cells, and have no one value at a node."""
        return not self._equations.reaction[name].expression.free_symbols & self._tissue.varying

    def _source_load(self, case: Case) -> Load | None:
        rates = {self.names.index(name): term for name, term in self._equations.source.items()}
        points = just_inside(self.space.domain, self.space.rule.points)
        masks, switches = {}, []
        for index, (stimulus, amplitude) in enumerate(
            zip(case.stimulus, self._equations.amplitudes, strict=True)
        ):
            mask, switch = sympy.symbols(f"_mask{index} _switch{index}")
            with located(f"stimulus[{index}].where"):
                masks[mask] = self._tissue.places.volume(stimulus.where, points)
            switches.append(switch)
            row = self.names.index(str(stimulus.field))
            before = rates.get(row, Term(amplitude.key, sympy.S.Zero))
            rates[row] = Term(
                before.key, before.expression + Where(switch * mask, amplitude.expression, 0)
            )
        if not rates:
            return None
        return Load(self._batches, self._tissue, rates, masks=masks, switches=switches)

    @cached_property
    def _blocks(self) -> BlockSolver:
        directions = sympy.symbols(f"_direction:{len(self.names)}")
        actions = self._equations.jacobian() * sympy.Matrix(directions)
        keys = (term.key for term in self._equations.reaction.values())
        slopes = self._reaction_of(list(map(Term, keys, actions)), directions)
        fields = {row: (self.operators[row], solver) for row, solver in self._solvers.items()}
        matrix_free = MatrixFreeBlocks(self.space, fields, slopes, len(self.names))
        if not self.implicit:  # only the Newton iteration of the start needs it
            return BlockSolver(matrix_free, None, _NEWTON_TOLERANCE, {})
        arguments = self.space, self._equations, self.weak_form, [o.fixed for o in self.operators]
        return BlockSolver(
            matrix_free, lambda: AssembledBlocks(*arguments), self.tolerance, self._wishes
        )

    def vector(self) -> np.ndarray:
        return np.zeros((len(self.names), self.space.size))

    def correctors(self) -> list[Krylov]:
        owners = [self._blocks] if self.implicit else self._solvers.values()
        return [krylov for owner in owners for krylov in owner.solvers]

    def check_options(self, c: float, state: np.ndarray) -> None:
        if self._wishes and self.implicit:
            self._blocks.prepare(c, state, 0.0).check_options()
        elif self._wishes:
            for solver in self._solvers.values():
                solver.prepare(c).check_options()

    def switch_stimuli(self, active: Sequence[bool]) -> None:
        if self._source is not None:
            self._source.switch(active)
            self._source_is_on = bool(self._equations.source) or any(active)

    def impose(self, state: np.ndarray, t: float, gap: np.ndarray | None = None) -> None:
        """Write the Dirichlet values into a state, keeping state + gap as it is."""
        for row, dirichlet in enumerate(self._dirichlet):
            if dirichlet.exists:
                values = dirichlet.values(t)
                if gap is not None:
                    gap[row, dirichlet.nodes] += state[row, dirichlet.nodes] - values
                state[row, dirichlet.nodes] = values

    def linear_load(self, massed: np.ndarray, c: float, diffused: np.ndarray) -> np.ndarray:
        """M massed − c K diffused, in an array that the next call reuses."""
        for row, load in enumerate(self._load):
            if row in self._solvers:
                load.fill(0)
                self.operators[row].add(massed[row], -c, diffused[row], load)
            else:
                load[:] = massed[row]
        return self._load

    def add_reaction(self, load: np.ndarray, scale: float, state: np.ndarray, t: float) -> None:
        self._reaction.add(load, scale, t, state)

    def add_source(self, load: np.ndarray, scale: float, t: float) -> None:
        if self._source is not None and self._source_is_on:
            self._source.add(load, scale, t)
        for row, flux in self._fluxes:
            flux.add(load[row], scale, t)

    def solve(
        self, c: float, load: np.ndarray, state: np.ndarray, linearised_at: float | None = None
    ) -> None:
        """state += (M + cK)⁻¹ load. Given a time, J at `state` is taken from K."""
        owned, halo = self.space.owned, self.space.halo
        for row in self._solvers:
            halo.gather(load[row])
            load[row, self.operators[row].fixed] = 0
        if linearised_at is not None:
            state[:, :owned] += self._blocks.solve(c, state, linearised_at, load[:, :owned])
        for row, values in enumerate(state):
            if linearised_at is not None:
                halo.update(values)
            elif row in self._solvers:
                values[:owned] += self._solvers[row].solve(c, load[row, :owned])
                halo.update(values)
            else:
                values += load[row]

    def correct(
        self, c: float, t: float, gap: np.ndarray, extrapolated: np.ndarray, state: np.ndarray
    ) -> None:
        """Solve M (w − state − gap) = c (F(extrapolated) + S(t) − K w) for w, in place of `state`.

        With implicit reaction, this is one Newton step from `extrapolated`. Overwrites `gap`.
        """
        if self.implicit and extrapolated is not state:
            gap += state
            gap -= extrapolated
            state[:] = extrapolated
            extrapolated = state
        self.impose(state, t, gap)
        if nodal := self._reaction.at_nodes:  # one product with M serves both
            nodal.add(gap, c, t, extrapolated)
        load = self.linear_load(gap, c, state)
        if integrated := self._reaction.by_quadrature:
            integrated.add(load, c, t, extrapolated)
        self.add_source(load, c, t)
        self.solve(c, load, state, t if self.implicit else None)

    def peaks(self, state: np.ndarray) -> np.ndarray:
        """Each field's largest magnitude on any rank; infinite if it holds a NaN."""
        return self.combiner.distances((), (), state, state)
