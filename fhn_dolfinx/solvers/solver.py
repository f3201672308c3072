"""The interface of a corrector's solver: it has M and K, and solves with M D + c (K − J)."""

import abc
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ..space.unknown import Rows, Unknown
from ..space.window import Window


class LeftSide(NamedTuple):
    """The matrix M D + c (K − J), where J is the slope of the terms that take Newton's step."""

    c: float
    #: The diagonal D = 1 + cσ, in the rows of the fields whose decay σ is implicit.
    mass_scale: Mapping[int, np.ndarray] = {}
    #: Where J is taken.
    t: float = 0.0
    state: np.ndarray | None = None
    #: The size of each field, if the fields are coupled. The solve is then alike in any units.
    scales: np.ndarray | None = None


class Convergence(NamedTuple):
    """What some solves have taken and reached."""

    solves: int = 0
    iterations: int = 0
    reduction: float = 0.0  # the largest of their last residuals, each over its first

    def plus(self, other: "Convergence") -> "Convergence":
        counts = self.solves + other.solves, self.iterations + other.iterations
        return Convergence(*counts, max(self.reduction, other.reduction))


class CorrectorSolver(abc.ABC):
    """It reads and writes only the rows of its `unknowns`. All methods are collective."""

    unknowns: Sequence[Unknown]
    #: Whether the matrix joins different fields.
    is_coupled = False

    @abc.abstractmethod
    def multiply(self, massed: Rows, c: float, diffused: Rows, out: Rows) -> None:
        """out += M massed + c K diffused, with contributions left in the ghosts."""

    @abc.abstractmethod
    def solve(self, left: LeftSide, rhs: Rows, out: Rows, rtol: float) -> Convergence:
        """out += left⁻¹ rhs, until the residual has fallen by `rtol`.

        It takes owned entries alone, and leaves the fixed ones as they are. It raises `BlowUpError`
        if the numbers are out of range, and `NotConvergedError` if it cannot reach `rtol`.
        """

    @abc.abstractmethod
    def check_options(self, left: LeftSide) -> None:
        """Refuse the user's PETSc options, if a solve does not read them."""

    def largest_c_in_windows(self) -> float:
        """The c up to which `restricted` is of use."""
        return 0.0

    def restricted(self, window: Window | None, fixed: np.ndarray) -> "CorrectorSolver":
        """On a window, or on all nodes; and with these further nodes fixed."""
        raise NotImplementedError

    def destroy(self) -> None:  # noqa: B027
        """Free a restricted solver now. PETSc would wait until all ranks clean up together."""
