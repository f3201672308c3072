"""What a scheme is, and the trapezoidal step that starts those of second order."""

import abc
from collections import deque

import numpy as np

from ...errors import BlowUpError, RunError
from ...system.system import System
from ..grids import Segment
from ..history import History

# The start iterates until its change is this share of each field's size. Kinetics with a jump may
# keep it cycling, and it accepts that at the larger distance.
_TOLERANCE, _CYCLE = 1e-11, 1e-3
_MAX_ITERATIONS = 60  # a fast exchange needs about 30
_MIXED = 5  # iterates in Anderson's mixing. Each removes one slow mode, and takes two states


class Scheme(abc.ABC):
    """A scheme adds levels to a history. R(w, t) is F(w, t) + S(t) − K w."""

    order: int
    start_steps = 1  # how many levels `start` makes
    in_pairs = False  # whether only every second level is a corrected one

    def __init__(self, system: System) -> None:
        self.system = system
        #: The present one. Formulas are evaluated at times `inside` it.
        self.segment = Segment(0.0, system.settings.end, ())

    def enter(self, history: History) -> None:
        """Begin the segment. Where a boundary value jumps, the rest keeps its moments."""
        history.forget()
        system, state, t = self.system, history[0], self.segment.inside(self.segment.start)
        if self.segment.margin and any(unknown.constraint for unknown in system.unknowns):
            system.impose(state, t, gap := system.vector())
            if system.norms.peaks(gap).any():
                system.solve(0.0, t, system.residual(gap, 0.0, state, [], []), state)

    def start(self, history: History, times: list[float], sizes: list[float]) -> None:
        """From one level at times[0], solve  M (w − w⁰) = ½τ (R(w⁰) + R(w)).

        Of F′, the iteration takes what the corrector does, and each field's own decay. Anderson's
        mixing of the last iterates makes up for the rest.
        """
        system, c, (before, t) = self.system, sizes[0] / 2, map(self.segment.inside, times)
        old, state = history[0], history[0].copy()
        known = system.residual(0 * old, c, old, [(c, before, old)], [(c, before), (c, t)]).copy()
        peaks = system.norms.peaks(old)
        # The step's own change is of first order, and the error of a later step of third.
        tolerance = max(_TOLERANCE, system.settings.solver_tolerance**3)
        system.impose(state, t)
        iterates, changes = deque[np.ndarray](maxlen=_MIXED), deque[np.ndarray](maxlen=_MIXED)
        for _ in range(_MAX_ITERATIONS):
            load = system.residual(old - state, c, state, [(c, t, state)], []) + known
            system.solve(c, t, load, new := state.copy(), decaying=True)
            iterates.append(new)
            changes.append(new - state)
            scales = system.scales(c, t, new, peaks)
            if (distance := (system.norms.peaks(changes[-1]) / scales).max()) <= tolerance:
                break
            state = np.tensordot(self._mixture(np.array(changes) / scales[:, None]), iterates, 1)
        if not distance <= _CYCLE:
            raise RunError(
                "the iteration of the starting step did not converge. Take shorter steps, "
                "or let time.tolerance choose them."
            )
        history.push(new, sizes[0])

    def _mixture(self, changes: np.ndarray) -> np.ndarray:
        """The weights, of sum 1, that make the sum of these changes least."""
        space = self.system.space
        flat = changes[..., : space.owned].reshape(len(changes), -1)
        products = space.comm.allreduce(flat @ flat.T)
        if not np.isfinite(products).all():
            raise BlowUpError
        # A little on the diagonal keeps the weights small where the changes are parallel.
        products += _TOLERANCE * np.diag(products.diagonal())
        weights = np.linalg.solve(products, np.ones(len(changes)))
        return weights / weights.sum()

    def accept(self, history: History, state: np.ndarray, size: float) -> None:
        """Keep the state that `advance` has just returned."""
        history.push(state, size)

    @abc.abstractmethod
    def advance(self, history: History, t: float, size: float, corrects: bool) -> np.ndarray:
        """The state at `t`. A scheme in pairs predicts and corrects in turn."""
