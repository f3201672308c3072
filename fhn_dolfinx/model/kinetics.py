"""The interface of kinetics: what a time scheme asks of the ODEs at a set of nodes."""

import abc
from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

HIGHEST_ORDER = 5  # of BDF. Order 6 is stable only in a narrow sector


class Corrector(NamedTuple):
    """The equation  w − guess − gap = c × the rate at time t,  for the new level w."""

    c: float
    t: float
    levels: Sequence[np.ndarray]
    #: Its three rows make the gap, the extrapolated state e and the guess from the levels.
    weights: np.ndarray
    order: int = HIGHEST_ORDER
    #: If the step is given, jumps of f since the last step are put at their true times.
    step: float | None = None


class Jumps(NamedTuple):
    """What kinetics with a jump carry from one step to the next."""

    previous: np.ndarray  # the state at which the last accepted step evaluated them
    kinks: np.ndarray  # how far recent jumps have bent each field


class Kinetics(abc.ABC):
    """Arrays are (fields, nodes), with ghosts. Code may be compiled, so methods are collective."""

    #: The size of each state in a beat, if it is known beforehand, as for a cell model.
    sizes: np.ndarray | None = None
    jumps: Jumps | None = None
    #: What the last `correct` has left for the block system, and the state e that it took.
    gap: np.ndarray
    mass_scale: np.ndarray
    extrapolated: np.ndarray
    #: On this rank: the largest distance of each ODE from its guess, and how many nodes jumped.
    errors: np.ndarray
    jumped = 0
    #: While one of these is false, `extrapolated` or `errors` may be skipped to save time.
    needs_extrapolated = needs_errors = False

    @abc.abstractmethod
    def rates(self, t: float, state: np.ndarray) -> np.ndarray:
        """f at every node."""

    @abc.abstractmethod
    def decays(self, t: float, state: np.ndarray) -> np.ndarray:
        """σ = max(−∂f/∂w, 0) of each field, at every node."""

    @abc.abstractmethod
    def jacobians(self, t: float, state: np.ndarray, nodes: np.ndarray) -> np.ndarray:
        """F′ at some nodes: (nodes, rates, fields)."""

    @abc.abstractmethod
    def correct(self, corrector: Corrector, state: np.ndarray) -> None:
        """Give each ODE its new value in `state`, and each field of the block system its guess.

        `node_equations.py` says how.
        """

    @abc.abstractmethod
    def restricted(self, nodes: np.ndarray, owned: int) -> Self:
        """On these nodes alone, of which the first are this rank's own."""

    def accept(self) -> None:
        """The last `correct` has made a level."""
        if self.jumps:
            previous, kinks = self.jumps
            self.jumps, self.extrapolated = Jumps(self.extrapolated, kinks), previous

    def start_at(self, state: np.ndarray) -> None:
        """Forget the jumps before this state."""
        if self.jumps:
            self.jumps.previous[:], self.jumps.kinks[:] = state, 0

    def last_evaluated_at(self, state: np.ndarray) -> None:
        if self.jumps:
            self.jumps.previous[:] = state
