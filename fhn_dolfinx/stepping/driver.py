"""The one time loop."""

from collections.abc import Generator
from typing import Any

import numpy as np

from ..case.schema import Case
from ..errors import BlowUpError, InputError, RunError
from ..solvers.spectrum import largest_eigenvalue
from ..system.part import can_be_parted
from ..system.system import System
from .adaptive import AdaptiveSteps
from .bdf import Bdf
from .blow_up import cause_with_adaptive_steps, remedy_for_fixed_steps
from .fixed import FixedSteps
from .grids import same_time, segments
from .history import History
from .leapfrog import Leapfrog
from .stabilised import Stabilised
from .step import Step
from .windows import WindowedSteps

SCHEMES = {"leapfrog": Leapfrog, "stabilised": Stabilised}  # besides bdf, which takes an order
_FEWEST_UNKNOWNS = 40_000  # with fewer, making windows costs more than they save


class Driver:
    def __init__(
        self, case: Case, system: System, state: np.ndarray, *, unsteady: bool, has_fronts: bool
    ) -> None:
        self._case, self._system = case, system
        time = case.time
        bdf = Bdf(system, time.order, time.damping or 0.0) if time.order else None
        scheme = bdf or SCHEMES[str(time.method)](system)
        self.history = History(state.shape, scheme.order + 1, system.combiner)
        self.history[0][:] = state
        self.stepper: AdaptiveSteps | WindowedSteps | FixedSteps = FixedSteps(scheme, time)
        if bdf and time.tolerance:
            self.stepper = AdaptiveSteps(bdf, time, unsteady=unsteady)
            is_large = system.space.global_size * len(system.fields) >= _FEWEST_UNKNOWNS
            if has_fronts and is_large and bdf.order > 1 and can_be_parted(system):
                self.stepper = WindowedSteps(bdf, self.stepper, time.tolerance)
        self.t, self.steps = 0.0, 0
        system.kinetics.last_evaluated_at(state)

    def planned_steps(self) -> tuple[int, float] | None:
        """The number of steps and the longest, if they are fixed."""
        if not isinstance(self.stepper, FixedSteps):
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
        operators = [self._system.operator(f) for f in self._system.fields if f.diffuses]
        eigenvalue, longest = max(map(largest_eigenvalue, operators), default=0), plan[1]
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

    def run(self) -> Generator[Step]:
        try:
            for segment in segments(self._case.stimulus, self._case.time.end):
                if segment.end < self.t or same_time(segment.end, self.t):
                    continue
                if same_time(segment.start, self.t):
                    self.history.forget()
                self._system.sources.switch(segment.active)
                for step in self.stepper.cross(segment, self.t, self.history):
                    self.t, self.steps = step.t, self.steps + 1
                    yield step
        except BlowUpError as error:
            raise RunError(
                f"the solution blew up after t = {self.t:.6g}. {self._remedy()}"
            ) from error
        except RunError as error:
            raise RunError(f"after t = {self.t:.6g}, {error}") from error

    def start_again(self, state: np.ndarray) -> None:
        """From another state, at the present time. `run` must be called anew."""
        self.history.forget()
        self.history[0][:] = state
        self._system.kinetics.last_evaluated_at(state)
        if jumps := self._system.kinetics.jumps:
            jumps.kinks[:] = 0
        self.stepper.memory.clear()

    def _remedy(self) -> str:
        if self._case.time.tolerance:
            return cause_with_adaptive_steps(self._case, self._system, self.history)
        return remedy_for_fixed_steps(self._case)

    def windows(self) -> dict[str, float] | None:
        return self.stepper.summary() if isinstance(self.stepper, WindowedSteps) else None

    def memory(self) -> dict[str, Any]:
        """All but the arrays that a restart needs."""
        return {
            "t": self.t,
            "steps": self.steps,
            "rejected": self.stepper.rejected,
            "offsets": self.history.offsets,
            "controller": self.stepper.memory,
        }

    def arrays(self) -> dict[str, np.ndarray | list[np.ndarray]]:
        """The rest of it. `levels` lists the states from the newest back."""
        jumps = self._system.kinetics.jumps
        levels = [self.history[age] for age in range(len(self.history))]
        own = self.stepper.arrays() if isinstance(self.stepper, WindowedSteps) else {}
        return {"levels": levels, **(jumps._asdict() if jumps else {}), **own}

    def restore(
        self, memory: dict[str, Any], arrays: dict[str, np.ndarray], *, same_scheme: bool
    ) -> None:
        """Another scheme starts afresh from the newest level."""
        levels, kinetics = arrays["levels"], self._system.kinetics
        same_scheme &= isinstance(self.stepper, WindowedSteps) or "inner" not in arrays
        levels = levels if same_scheme else levels[:1]
        kinetics.last_evaluated_at(arrays.get("previous", levels[0]))
        if kinetics.jumps and "kinks" in arrays:
            kinetics.jumps.kinks[:] = arrays["kinks"]
        self.t, self.steps = memory["t"], memory["steps"]
        self.stepper.rejected = memory["rejected"]
        self.stepper.memory.update(memory["controller"] if same_scheme else {})
        self.history.forget()
        self.history.depth = self.history.capacity
        for level in levels[::-1]:
            self.history.push(level, 1.0)
        del self.history.slots[len(levels) :]
        self.history.offsets = memory["offsets"][: len(levels)]
        if same_scheme and isinstance(self.stepper, WindowedSteps):
            self.stepper.restore(arrays)
