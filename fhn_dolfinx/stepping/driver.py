"""The one time loop."""

import dataclasses
from collections.abc import Generator
from typing import Any

import numpy as np

from ..case.schema import Case
from ..errors import BlowUpError, RunError
from ..system.system import System
from .blow_up import cause_with_adaptive_steps, remedy_for_fixed_steps
from .control.adaptive import AdaptiveSteps
from .control.controller import Arrays, Controller
from .control.fixed import FixedSteps
from .grids import Segment, same_time
from .history import History
from .multirate.windows import WindowedSteps
from .schemes.bdf import Bdf
from .schemes.leapfrog import Leapfrog
from .schemes.scheme import Scheme
from .schemes.stabilised import Stabilised
from .stability import check_leapfrog
from .step import Step
from .timeline import Timeline

SCHEMES = {"leapfrog": Leapfrog, "stabilised": Stabilised}  # besides bdf, which takes an order
_FEWEST_UNKNOWNS = 40_000  # with fewer, making windows costs more than they save


def _controller_of(scheme: Scheme, timeline: Timeline) -> Controller:
    system, settings = scheme.system, scheme.system.settings
    if not (isinstance(scheme, Bdf) and settings.tolerance):
        return FixedSteps(scheme)
    adaptive = AdaptiveSteps(scheme, timeline)
    is_large = system.space.global_size * len(system.unknowns) >= _FEWEST_UNKNOWNS
    if settings.has_pushed_fronts and is_large and scheme.order > 1 and system.can_be_restricted:
        return WindowedSteps(scheme, adaptive)
    return adaptive


class Driver:
    def __init__(self, case: Case, system: System, state: np.ndarray) -> None:
        self._case, self._system, settings = case, system, system.settings
        bdf = Bdf(system, settings.order, settings.damping or 0.0) if settings.order else None
        self._scheme = scheme = bdf or SCHEMES[settings.method](system)
        self._timeline = Timeline(system.context)
        self.controller = _controller_of(scheme, self._timeline)
        self.history = History.of_zeros(state.shape, scheme.order + 1)
        self.t, self.steps = 0.0, 0
        self.start_again(state)
        if fixed := self.planned_steps():
            self._timeline.check_fixed_steps(lambda segment: self._fixed_steps(segment)[1])
        if fixed and settings.method == "leapfrog" and not settings.allow_unstable:
            check_leapfrog(system, fixed[1])

    def planned_steps(self) -> tuple[int, float] | None:
        """The number of steps and the longest, if they are fixed."""
        if not isinstance(self.controller, FixedSteps):
            return None
        counts, sizes = zip(*map(self._fixed_steps, self._timeline.segments()), strict=True)
        return sum(counts), max(sizes)

    def _fixed_steps(self, segment: Segment) -> tuple[int, float]:
        assert isinstance(self.controller, FixedSteps)
        grid = self.controller.grid(segment.start, segment.end)
        return grid.count, grid.size(grid.count - 1)

    def run(self) -> Generator[Step]:
        try:
            for segment in self._timeline.segments():
                if segment.end < self.t or same_time(segment.end, self.t):
                    continue
                self._scheme.segment = segment
                if same_time(segment.start, self.t):
                    self._scheme.enter(self.history)
                self._system.loads.switch(segment.active)
                for step in self.controller.cross(segment, self.t, self.history):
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
        self._system.kinetics.start_at(state)
        self._set_states({})

    def _set_states(self, stored: dict[str, dict[str, Any]]) -> None:
        for name, part in self.controller.parts().items():
            part.state = type(part.state)(**stored.get(name, {}))

    def _remedy(self) -> str:
        if self._system.settings.tolerance:
            return cause_with_adaptive_steps(self._case, self._system, self.history)
        return remedy_for_fixed_steps(self._case)

    def note(self) -> dict[str, Any]:
        """Return the numbers that a restart needs."""
        parts = self.controller.parts()
        return {
            "t": self.t,
            "steps": self.steps,
            "rejected": self.controller.rejected,
            "offsets": self.history.offsets,
            "controller": {name: dataclasses.asdict(part.state) for name, part in parts.items()},
        }

    def arrays(self) -> Arrays:
        """Return the arrays that a restart needs. The `levels` go from the newest back."""
        jumps = self._system.kinetics.jumps
        of_jumps = jumps._asdict() if jumps else {}
        return {"levels": self.history.newest(), **of_jumps, **self.controller.arrays()}

    def restore(
        self, note: dict[str, Any], arrays: dict[str, np.ndarray], *, same_scheme: bool
    ) -> None:
        """Another scheme starts afresh from the newest level."""
        levels, kinetics = arrays["levels"], self._system.kinetics
        same_scheme &= isinstance(self.controller, WindowedSteps) or "window_levels" not in arrays
        levels = levels if same_scheme else levels[:1]
        kinetics.last_evaluated_at(arrays.get("previous", levels[0]))
        if kinetics.jumps and "kinks" in arrays:
            kinetics.jumps.kinks[:] = arrays["kinks"]
        self.t, self.steps, self.controller.rejected = note["t"], note["steps"], note["rejected"]
        self.history.forget()
        self.history.depth = self.history.capacity
        for level in levels[::-1]:
            self.history.push(level, 1.0)
        del self.history.slots[len(levels) :]
        self.history.offsets = note["offsets"][: len(levels)]
        if same_scheme:
            self._set_states(note["controller"])
            self.controller.restore(arrays)
