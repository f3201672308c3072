"""The one time loop."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ..case.schema import Case
from ..errors import BlowUpError, InputError, RunError
from ..space.spectrum import largest_eigenvalue
from ..space.system import System
from .adaptive import AdaptiveSteps
from .bdf import Bdf
from .fixed import FixedSteps
from .grids import same_time, segments
from .history import History, Step
from .leapfrog import Leapfrog
from .stabilised import Stabilised

SCHEMES = {"leapfrog": Leapfrog, "stabilised": Stabilised}  # besides bdf, which takes an order
_BLOW_UP = 1e9  # times the size of the initial state, or of 1


class Driver:
    def __init__(self, case: Case, system: System, state: np.ndarray, *, unsteady: bool) -> None:
        self._case, self._system = case, system
        time = case.time
        bdf = Bdf(system, time.order, time.damping or 0.0) if time.order else None
        scheme = bdf or SCHEMES[str(time.method)](system)
        self.history = History(state, scheme.order + 1, system.combiner)
        self.stepper: AdaptiveSteps | FixedSteps = FixedSteps(scheme, time)
        if bdf and time.tolerance:
            self.stepper = AdaptiveSteps(bdf, time, unsteady=unsteady)
        self.t, self.steps = 0.0, 0
        self._bound = _BLOW_UP * max(1.0, float(system.peaks(state).max()))

    def planned_steps(self) -> tuple[int, float] | None:
        """The number of steps and the longest, if they are fixed."""
        if isinstance(self.stepper, AdaptiveSteps):
            return None
        count, longest = 0, 0.0
        for segment in segments(self._case.stimulus, self._case.time.end):
            grid = self.stepper.grid(segment.start, segment.end)
            count, longest = count + grid.count, max(longest, grid.size(grid.count - 1))
        return count, longest

    def check_stability(self) -> None:
        time = self._case.time
        if time.method != "leapfrog" or time.allow_unstable or not (plan := self.planned_steps()):
            return
        eigenvalue, longest = max(map(largest_eigenvalue, self._system.operators)), plan[1]
        if longest * eigenvalue >= 1:
            # Rounded down, so that the step can be used as printed.
            digit = 10 ** (np.floor(np.log10(1 / eigenvalue)) - 3)
            stable = (np.ceil(1 / eigenvalue / digit - 1e-4) - 1) * digit
            raise InputError(
                f"time.method: leapfrog is unstable here: it needs τ λ_max < 1, but τ = "
                f"{longest:.4g} and λ_max = {eigenvalue:.4g}. The largest stable step is "
                f'{stable:.4g}. Use time.method = "stabilised" or "bdf", which take any step, '
                "or set time.allow_unstable = true to watch it blow up."
            )

    def run(self) -> Iterator[Step]:
        try:
            for segment in segments(self._case.stimulus, self._case.time.end):
                if segment.end < self.t or same_time(segment.end, self.t):
                    continue
                if same_time(segment.start, self.t):
                    self.history.forget()
                self._system.switch_stimuli(segment.active)
                for step in self.stepper.cross(segment, self.t, self.history):
                    if not self._system.peaks(self.history[0]).max() < self._bound:
                        raise BlowUpError
                    self.t, self.steps = step.t, self.steps + 1
                    yield step
        except BlowUpError as error:
            raise RunError(
                f"the solution blew up after t = {self.t:.6g}. {self._remedy()}"
            ) from error
        except RunError as error:
            raise RunError(f"after t = {self.t:.6g}, {error}") from error

    def _remedy(self) -> str:
        time = self._case.time
        if time.method == "leapfrog":
            return 'leapfrog needs τ λ_max < 1: take shorter steps, or time.method = "stabilised".'
        if time.tolerance:
            return "The equations themselves are unbounded: check the kinetics and the sources."
        if (self._case.solver.tolerance or 0) > 2.0 ** -((time.order or 2) + 1):
            # The predictor multiplies what a solve leaves over by up to 2^(order + 1).
            return "Tighten solver.tolerance, or shorten time.step."
        implicit = ', set time.reaction = "implicit"' if time.reaction == "explicit" else ""
        return f"Shorten time.step{implicit}, or let time.tolerance choose the steps."

    def memory(self) -> dict[str, Any]:
        """All but the levels themselves that a restart needs."""
        return {
            "t": self.t,
            "steps": self.steps,
            "rejected": self.stepper.rejected,
            "offsets": self.history.offsets,
            "controller": self.stepper.memory,
            "bound": self._bound,
        }

    def restore(self, memory: dict[str, Any], levels: np.ndarray) -> None:
        """`levels` lists the states from the newest back. With only one, the scheme restarts."""
        self.t, self.steps, self._bound = memory["t"], memory["steps"], memory["bound"]
        self.stepper.rejected = memory["rejected"]
        self.stepper.memory.update(memory["controller"])
        self.history.forget()
        for level in levels[::-1]:
            self.history.push(level, 1.0)
        del self.history.slots[len(levels) :]
        self.history.offsets = memory["offsets"][: len(levels)]
