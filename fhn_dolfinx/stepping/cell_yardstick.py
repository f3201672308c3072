"""What the error of a cell model's step is measured against: the sizes that its states reach.

They are known from one beat of a single cell, so no step has to look at F′.
"""

import math
from typing import Any

import numpy as np

from ..case.schema import Time
from ..errors import BlowUpError
from ..kernels.vectors import Pardon
from ..solvers.krylov import LARGEST
from ..space.window import Window
from ..system.part import Part
from ..system.system import System
from .history import History
from .polynomials import value_weights

_QUIET = 0.02  # of a beat's height: the voltage's size until it has moved by more
_FIRST_STEP = 0.1  # ms, times the tolerance
# The error that counts is the voltage's. The fast gates that set a short step forget theirs soon,
# and may have more. The slow states that set a long one add theirs up, and may have less. A state
# gets the tolerance times _EVEN_STEP/step, within these bounds. With them, the durations of
# Courtemanche's, Grandi's, Mahajan's and ToR-ORd's beats err about as much as their speeds.
_EVEN_STEP, _LEAST_SHARE, _MOST_SHARE = 0.3, 0.1, 10.0


class CellYardstick:
    # A state that switches sharply makes order 2 look as good, but the wave's speed then suffers.
    least_order = 3

    def __init__(self, system: System, time: Time, memory: dict[str, Any]) -> None:
        assert time.tolerance is not None and system.typical is not None
        self._system, self._tolerance, self._memory = system, time.tolerance, memory
        self._typical = system.typical
        system.kinetics.measures_errors = True
        self._with_mass = [field.row for field in system.fields if field.has_mass]
        self._voltage = [field.symbol for field in system.fields].index(system.equations.voltage)

    @property
    def is_ready(self) -> bool:
        return "lowest" in self._memory

    def begin(self, state: np.ndarray, t: float, longest: float) -> float:
        self.review(state, t, longest)
        return min(max(_FIRST_STEP * self._tolerance, 1e3 * math.ulp(t)), longest)

    def review(self, state: np.ndarray, t: float, size: float) -> None:
        if not self.is_ready:
            self._span = self._extent(state)
            self.accept(size)

    def _extent(self, state: np.ndarray) -> tuple[float, float]:
        voltage = state[self._voltage, None]
        extents = self._system.combiner.extents(voltage, voltage)
        if not extents.peaks[0] < LARGEST:
            raise BlowUpError
        lowest = min(self._memory.get("lowest", math.inf), float(extents.lowest[0]))
        return lowest, max(self._memory.get("highest", -math.inf), float(extents.highest[0]))

    def measure(
        self, part: System | Part, state: np.ndarray, last: np.ndarray, size: float
    ) -> None:
        self._span, self._kinetics = self._extent(state), part.kinetics
        self._allowed = self.allowed(size)

    def allowed(self, size: float) -> np.ndarray:
        (lowest, highest), height = self._span, self._typical[self._voltage]
        share = min(max(_EVEN_STEP / size, _LEAST_SHARE), _MOST_SHARE)
        allowed = self._tolerance * share * self._typical
        moved = min(max(highest - lowest, _QUIET * height), height)
        allowed[self._voltage] = self._tolerance * min(share, 1) * moved
        return allowed

    def pardon(self) -> Pardon | None:
        return None

    def error(self, history: History, state: np.ndarray, size: float, levels: int) -> float:
        """`difference` from the corrector's guess, which it has measured for most fields."""
        weights = value_weights(history.offsets[:levels], size)
        distances = self._kinetics.errors.copy()
        distances[self._with_mass] = history.distances_of(self._with_mass, weights, state)
        return float((self._system.combiner.largest(distances) / self._allowed).max())

    def differences(
        self, history: History, state: np.ndarray, size: float, counts: range
    ) -> list[float]:
        """From the polynomials through so many levels, over the error that is allowed."""
        weights = [value_weights(history.offsets[:count], size) for count in counts]
        return (history.several_distances(weights, state) / self._allowed).max(axis=1).tolist()

    def accept(self, size: float) -> None:
        self._memory["lowest"], self._memory["highest"] = self._span

    def gain(self, size: float) -> float:
        return 0.0

    def longest_step(self, order: int) -> float:
        return math.inf

    def review_outside(
        self, window: Window, state: np.ndarray, t: float, size: float, order: int
    ) -> tuple[float, float]:
        return 0.0, math.inf

    def reach_of_jumps(self) -> float:
        return math.inf
