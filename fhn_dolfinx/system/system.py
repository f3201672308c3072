"""The discrete system  M w′ = F(w, t) + S(t) − K w,  as the time schemes see it."""

import copy
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import cached_property

import numpy as np

from ..case.settings import PetscOptions
from ..errors import warn
from ..model.kinetics import HIGHEST_ORDER, Corrector, Kinetics
from ..model.node_equations import Role
from ..solvers.solver import Convergence, CorrectorSolver, LeftSide
from ..space.form_context import FormContext
from ..space.norms import Levels, Weights
from ..space.unknown import Constraint, Unknown
from ..space.window import Extent, Window, Within
from ..terms.mass import Mass
from ..terms.term import Term, Treatment
from .backends import Forms
from .loads import Loads
from .sample import JacobianSample

_SHORT = 1e-6  # of a step: so short that the mass dominates any matrix


class System:
    """A state is an array (fields, nodes) whose ghosts are up to date. All methods are collective.

    A load has the same shape, with contributions still in its ghosts. An ODE has M = 1.
    """

    def __init__(
        self,
        context: FormContext,
        backend: Forms,
        unknowns: Sequence[Unknown],
        terms: Sequence[Term],
        kinetics: Kinetics,
        roles: Sequence[Role],
        sample: Callable[[], JacobianSample],
    ) -> None:
        self.context, self.space, self.settings = context, context.space, context.settings
        self.backend, self.unknowns, self.terms, self.kinetics = backend, unknowns, terms, kinetics
        self.sample, self.roles = sample, roles
        #: How the vectors are spread over the ranks: as the space's, or as a window's.
        self.extent: Extent = context.space
        self.norms = backend.norms()
        self.loads = Loads(terms, backend.load, (len(unknowns), self.space.size))
        self._block = [unknown for unknown in unknowns if unknown.in_block]
        self.solver = backend.solver(self._block, terms, self.settings.petsc_options)
        self.is_nonlinear = any(term.treatment is Treatment.NEWTON for term in terms)
        #: Of all solves of the corrector so far.
        self.convergence = Convergence()
        self._constraints = [(x.row, x.constraint) for x in unknowns if x.constraint]
        self._load, kinetics.needs_extrapolated = self.vector(), self.loads.uses_fields

    def vector(self) -> np.ndarray:
        return np.zeros((len(self.unknowns), self.extent.size))

    def correct(self, corrector: Corrector, state: np.ndarray) -> None:
        """Solve  M (w − guess − gap) = c (F(e, t) + S(t) − K w)  for w, into `state`.

        Where the kinetics or a term are implicit, F also has its derivative times w − e.
        """
        if self.is_nonlinear:  # Newton's step starts where it linearises
            gap, e, guess = corrector.weights
            corrector = corrector._replace(weights=np.array([gap + guess - e, e, e]))
        kinetics, c, t = self.kinetics, corrector.c, corrector.t
        kinetics.correct(corrector, state)
        stiff = (x.row for x in self._block if self.roles[x.row].is_stiff)
        mass_scale = {row: kinetics.mass_scale[row] for row in stiff}
        self.impose(state, t, kinetics.gap, mass_scale)
        load = self._linear_load(kinetics.gap, c, state)
        self.loads.add_reactions(load, c, t, state if self.is_nonlinear else kinetics.extrapolated)
        self.loads.add_sources(load, c, t)
        self._solve_block(LeftSide(c, mass_scale, t), load, state, corrector.order)

    def impose(
        self,
        state: np.ndarray,
        t: float,
        gap: np.ndarray | None = None,
        mass_scale: Mapping[int, np.ndarray] | None = None,
    ) -> None:
        """Write the given values into a state. Keep D × state + gap as it is."""
        for row, constraint in self._constraints:
            nodes, values, own = constraint.nodes, constraint.values(t), state[row]
            if gap is not None:
                scale = mass_scale[row].take(nodes) if mass_scale and row in mass_scale else 1
                np.add.at(gap[row], nodes, scale * (own.take(nodes) - values))
            own[nodes] = values

    def residual(
        self,
        massed: np.ndarray,
        c: float,
        diffused: np.ndarray,
        reactions: Iterable[tuple[float, float, np.ndarray]],
        sources: Iterable[tuple[float, float]],
    ) -> np.ndarray:
        """M massed − c K diffused + Σ scale F(w, t) + Σ scale S(t), valid until the next call.

        `reactions` lists (scale, t, w), and `sources` lists (scale, t).
        """
        is_nodal, reactions = np.array([[x.has_nodal_rate] for x in self.roles]), list(reactions)
        for scale, t, state in reactions if is_nodal.any() else ():
            massed = massed + np.where(is_nodal, scale * self.kinetics.rates(t, state), 0)
        self._load[:] = massed
        load = self._linear_load(massed, c, diffused)
        for reaction in reactions:
            self.loads.add_reactions(load, *reaction)
        for source in sources:
            self.loads.add_sources(load, *source)
        return load

    def solve(
        self, c: float, t: float, load: np.ndarray, state: np.ndarray, *, decaying: bool = False
    ) -> None:
        """state += (M D + c (K − J))⁻¹ load, with J at `state`. D is 1, or 1 + cσ if `decaying`."""
        mass_scale = dict(enumerate(1 + c * self.kinetics.decays(t, state))) if decaying else {}
        if self.settings.reaction == "implicit":  # J has the decays
            mass_scale = {}
        self._solve_block(LeftSide(c, mass_scale, t), load, state, HIGHEST_ORDER)
        for unknown in self.unknowns:
            if not unknown.in_block:
                load[unknown.row, unknown.fixed] = 0
                state[unknown.row] += load[unknown.row] / mass_scale.get(unknown.row, 1)

    def _linear_load(self, massed: np.ndarray, c: float, diffused: np.ndarray) -> np.ndarray:
        """M massed − c K diffused, in the rows of the block system."""
        for unknown in self._block:
            self._load[unknown.row] = 0
        self.solver.multiply(massed, -c, diffused, self._load)
        return self._load

    def _solve_block(self, left: LeftSide, load: np.ndarray, state: np.ndarray, order: int) -> None:
        halo, solver = self.extent.halo, self.solver if left.c else self._mass_solver
        for unknown in self._block:
            halo.gather(load[unknown.row])
        if self.is_nonlinear or solver.is_coupled:
            moves = self.norms.peaks(load) / self.space.unit * [x.in_block for x in self.unknowns]
            left = left._replace(state=state, scales=self.scales(left.c, left.t, state, moves))
        reached = solver.solve(left, load, state, self.settings.rtol(order))
        self.convergence = self.convergence.plus(reached)
        for unknown in self._block:
            halo.update(state[unknown.row])

    @cached_property
    def _mass_solver(self) -> CorrectorSolver:
        """The published predictor solves with M. Apart, neither solver loses its factorisation."""
        return self.mass_solver(self._block, self.settings.petsc_options)

    def mass_solver(
        self, unknowns: Sequence[Unknown], petsc_options: PetscOptions
    ) -> CorrectorSolver:
        masses = [Mass(self.context, unknown.name) for unknown in unknowns]
        return self.backend.solver(unknowns, masses, petsc_options)

    def check_options(self, state: np.ndarray) -> None:
        """On the matrix of a step so short that nothing but the options can make it fail."""
        c = _SHORT * (self.settings.step or self.settings.end)
        if self.settings.petsc_options and not self._block:
            warn("solver.petsc has no effect: every field is an ODE at the nodes.")
        elif self.settings.petsc_options:
            self.solver.check_options(LeftSide(c, {}, 0.0, state, np.ones(len(state))))

    def last_errors(self, weights: Weights, levels: Levels, state: np.ndarray) -> np.ndarray:
        """Each field's distance from the guess of the last `correct`, which these levels make.

        That call has measured the ODEs already, which spares a pass over a cell model's states.
        """
        errors = self.norms.largest(self.kinetics.errors.copy())
        for row in (slice(unknown.row, unknown.row + 1) for unknown in self._block):
            errors[row] = self.norms.distances([weights], [x[row] for x in levels], state[row])[0]
        return errors

    def scales(self, c: float, t: float, state: np.ndarray, at_least: np.ndarray) -> np.ndarray:
        """A positive size for each field, in its own units, for a step of about c from `state`."""
        known = [unknown.scale for unknown in self.unknowns]
        scales = np.max([self.norms.peaks(state), at_least, known], axis=0)
        if not all(known):
            scales = self.sample().scales(self.sample().jacobians(state, t), c, scales)
        return np.where(scales > 0, scales, 1.0)  # nothing moves such a field

    @cached_property
    def diffusion_rates(self) -> tuple[float, np.ndarray]:
        """How fast the quickest field diffuses across a cell: the mean, and each owned cell's."""
        space, found = self.space, [np.zeros(self.space.domain.owned_cells)]
        found += [rates for term in self.terms if (rates := term.cell_rates()) is not None]
        means = space.comm.allreduce(np.sum(found, axis=1)) / space.domain.global_cells
        return float(means.max()), found[means.argmax()]

    @property
    def can_be_restricted(self) -> bool:
        """Whether kernels do its work on the fields, and each term stays within single cells."""
        is_local = not self.context.case.space.gradient_penalty
        return is_local and self.loads.can_be_restricted and self.solver.largest_c_in_windows() > 0

    @contextmanager
    def restricted(
        self, window: Window | None, fixed: np.ndarray, given: Mapping[int, Constraint]
    ) -> Iterator["System"]:
        """For `correct`, on a window or all nodes. `fixed` ones keep their guess, or are given."""
        part = copy.copy(self)
        part.solver, part.convergence = self.solver.restricted(window, fixed), Convergence()
        if window:
            own = [(row, Within(window, constraint)) for row, constraint in self._constraints]
            part._constraints = [*given.items(), *own]  # noqa: SLF001
            part.extent, part.norms = window, self.norms.restricted(window.owned)
            part.kinetics = self.kinetics.restricted(window.nodes, window.owned)
            part.loads = self.loads.restricted(window)
            part._load = np.empty((len(self.unknowns), window.size))  # noqa: SLF001
        try:
            yield part
        finally:
            self.convergence = self.convergence.plus(part.convergence)
            part.solver.destroy()
