"""How well the mesh resolves a run as it goes."""

from typing import Any

import numpy as np

from ..case.schema import Case
from ..parallel import largest
from ..space.diffusivity import Diffusivity
from ..space.tissue import Tissue
from ..stepping.step import Step
from ..system.system import System
from .modes import SPACINGS, steepness, top_modes
from .plan import Plan
from .resolution import RISE, error_at

# A look costs about one step. It is taken after this many, and at least this often in a run.
_EVERY, _LEAST_LOOKS = 25, 20
_ACTIVE = 0.1  # We ignore a field whose range is below this share of its range so far.
_NOISE = 1e-7  # Solves in single precision leave this share of its peak, about ε, in a flat field.
_PASSING = 0.15  # We take what lasts less than this share of the time for an edge of the data.
_SPREADS = 1.4  # Beyond this spacing in widths, a front takes the shape of the mesh.
# The estimate rests on steepness alone, so up to the second number it gets the first as a margin.
# With none, test_an_accuracy_out_of_reach_says_what_to_expect_and_its_remedy_works fails.
_MARGIN, _MOST_ERROR = 4.0, 0.1


def _conducts(tissue: Tissue, field: str) -> np.ndarray:
    """A mask over the cells. Collective."""
    diffusivity, centre = Diffusivity(tissue, field), tissue.domain.centre
    return tissue.tabulate(lambda x: diffusivity.along_and_across(centre, x)[0], (1,))[:, 0] > 0


class Watch:
    """It takes each diffusing field for a front, and notes for how long that had each steepness."""

    def __init__(
        self, case: Case, system: System, tissue: Tissue, plan: Plan, start: np.ndarray
    ) -> None:
        self._case, self._system, self._plan = case, system, plan
        space, domain = system.space, tissue.domain
        self._top_modes = top_modes(domain.shape, space.degree)
        self._rows = {x.name: x.row for x in system.unknowns if x.diffuses}
        self._conducting = {name: _conducts(tissue, name) for name in self._rows}
        for name, matched in tissue.matched.items():  # There the front is known to be too steep.
            self._conducting[name] &= np.isnan(matched[:, 0])
            if not space.comm.allreduce(int(self._conducting[name].any())):
                del self._conducting[name]
        self.memory: dict[str, Any] = {
            "t": 0.0,
            "extremes": {name: self._range(start[row]) for name, row in self._rows.items()},
            "times": {name: [0.0] * len(SPACINGS) for name in self._conducting},
        }
        self.warning: str | None = None

    def observe(self, step: Step) -> None:
        memory, t, end = self.memory, step.t, self._case.time.end
        if not (step.is_newest or step.age):
            return
        memory["steps"] = memory.get("steps", 0) + 1
        if memory["steps"] % _EVERY and t < end and t - memory["t"] < end / _LEAST_LOOKS:
            return
        # While a stimulus starts a wave, its edge is steeper than the wave will be.
        if not (self._plan.front and self._system.loads.is_stimulating):
            self._look(step, t - memory["t"])
        memory["t"] = t
        self._judge(still_to_come=end - t)

    def _range(self, values: np.ndarray) -> tuple[float, float]:
        comm = self._system.space.comm
        return -largest(comm, -values), largest(comm, values)

    def _look(self, step: Step, duration: float) -> None:
        memory = self.memory
        for field in self._system.unknowns:
            if field.name in self._conducting:
                [values] = step.state_at(step.t, [field.row])
                low, high = self._range(values)
                seen = [low, high, *memory["extremes"].get(field.name, ())]
                memory["extremes"][field.name] = min(seen), max(seen)
                # A cell model's front has at least half the height of its beat.
                height = max(max(seen) - min(seen), field.scale / 2)
                if high - low > max(_ACTIVE * height, _NOISE * max(high, -low)):
                    share = self._share(values, self._conducting[field.name], height)
                    level = steepness(share, self._system.space.degree)
                    memory["times"][field.name][level] += duration

    def _share(self, values: np.ndarray, conducting: np.ndarray, height: float) -> float:
        space, sums = self._system.space, np.zeros(2)
        for cells in space.domain.chunks(space.element.dim):
            modes = values.take(space.dofs[cells]) @ self._top_modes / height
            shares = np.sqrt(np.einsum("cm,cm->c", modes, modes)) * conducting[cells]
            sums += shares.sum(), shares @ shares
        total, squares = space.comm.allreduce(sums)
        return squares / total if total else 0.0

    def summary(self, still_to_come: float = 0.0) -> dict[str, Any] | None:
        """The worst field's resolution, if any has a shape. Time to come counts as resolved."""
        spacings = {}
        for name, times in self.memory["times"].items():
            if any(times):
                sums = still_to_come + np.cumsum(times)
                spacings[name] = float(SPACINGS[np.searchsorted(sums, (1 - _PASSING) * sums[-1])])
        if not spacings:
            return None
        name = max(spacings, key=lambda name: spacings[name])
        error = float(error_at(spacings[name], self._system.space.degree))
        error *= self._plan.error_ratio
        return {
            "field": name,
            "nodes_across_front": RISE / spacings[name],
            "estimated_error": error,
            "resolved": error <= min(_MARGIN * self._plan.limit / 2, _MOST_ERROR),
        }

    def _judge(self, still_to_come: float) -> None:
        """Word the warning as soon as the verdict is certain."""
        certain = None if self.warning else self.summary(still_to_come)
        if certain is None or certain["resolved"]:
            return
        summary = self.summary()
        assert summary is not None
        error, foreseen = summary["estimated_error"], self._plan.expected_error.get("space") or 0
        if self._plan.is_too_coarse and error < _MARGIN * foreseen:
            return
        nodes = summary["nodes_across_front"]
        # A front that is too steep for the mesh spreads, and then looks less steep than it is.
        spacing = RISE / nodes * max(1, RISE / nodes / _SPREADS)
        self.warning = (
            f"the run is not resolved: {summary['field']} has become too steep for the mesh, with "
            f"about {nodes:.2g} nodes across its steepest part. Expect an "
            f"error of about {error:.0e}. To resolve it, {self._plan.remedy(spacing)}."
        )
