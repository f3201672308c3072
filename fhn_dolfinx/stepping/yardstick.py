"""What an adaptive step's error is measured against, and the steps that no error can vouch for.

Every size here comes from the solution or its kinetics, so none depends on the user's units.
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

_STEPS = 3  # a uniform field is measured by its change over this many, as a front by its height
_TURNING = 0.7  # of the last step's movement, which still counts. No decay is followed faster
_ROUNDING = 2e-14  # of a field's scale: the noise in a sixth difference
_ABOVE_NOISE = 30  # rounding differs with the ranks and the units, and must not decide a step
# A moment is the kinetics' shortest time, but no more than so many of the recent steps, whose
# memory fades by a factor in each. Otherwise short steps would be free to jump across a blow-up.
_RECENT_STEPS, _FADING = 30, 0.8
_UNSTEADY_MOMENT = 1e-4  # of the run: how fast a formula in t is taken to change
_TICKS = 100  # of the rounding of the time: a first step is no shorter
_RINGING = 4.0  # the largest difference of levels after a kink, over the kink, is 3.0 for BDF 5
_SPREAD = 0.5  # of the largest kink: what diffusion hands on to other nodes
# Along a smooth front, the largest error is about twice the typical one. With jumps, some node is
# always worse off, and may have up to this many times more.
_CREST, _OUTLIER = 2.0, 16.0
# Beyond this gain of an exchange, BDF is stable only at low orders, whose errors add up.
_MOST_EXCHANGE = 0.6


class Yardstick:
    """A field's size is the range of its values so far, or how far it is moving if that is more.

    So a small pattern on a large background counts in full. A decay to 0 takes the size with it.
    """

    least_order = 2

    def __init__(
        self, system: System, time: Time, memory: dict[str, Any], *, unsteady: bool
    ) -> None:
        assert time.tolerance is not None
        self._system, self._tolerance, self._memory = system, time.tolerance, memory
        self._reaction = time.reaction
        self._longest_moment = time.end * (_UNSTEADY_MOMENT if unsteady else 1)
        # At a jump that never ends, such as a relay's, the error is as large as the movement.
        self._forgets = not system.equations.jumps()
        self._diffuses = [field.diffuses for field in system.fields]
        self._pardon: Pardon | None = None

    @property
    def is_ready(self) -> bool:
        return "noise" in self._memory

    def begin(self, state: np.ndarray, t: float, longest: float) -> float:
        """The first step of a segment, whose steps are no longer than `longest`."""
        self._memory.update(segment=longest, recent=longest)
        self.review(state, t, longest)
        # With one level to go by, the whole change counts as error.
        return min(self._tolerance * self._memory["moment"], longest)

    def measure(
        self, part: System | Part, state: np.ndarray, last: np.ndarray, size: float
    ) -> None:
        """Find the error that each field may have in this step."""
        memory = self._memory
        self._extents = extents = part.combiner.extents(state, last)
        if not extents.peaks.max() < LARGEST:
            raise BlowUpError
        travelled = np.subtract(memory["highest"], memory["lowest"])
        if self._forgets:
            travelled = np.minimum(travelled, extents.peaks)
        ranges = np.maximum(extents.highest - extents.lowest, travelled)
        # From rest, or at a kink, the error stays a fixed share of the change however short the
        # step is. The change over a moment does not shrink with it.
        moment = min(memory["moment"], _RECENT_STEPS * memory.get("recent", size))
        movements = extents.change * max(_STEPS, moment / size)
        # A field that turns round stands still for a step.
        self._movements = np.maximum(movements, _TURNING * np.array(memory.get("movements", 0)))
        self._noise = np.maximum(memory["noise"], _ROUNDING * extents.peaks)
        kinetics = part.kinetics
        if kinetics.jumps:
            # Along a front, jumps are placed to second order, so that a kink may be the root of
            # the tolerance. Where many nodes jump at once, their errors do not even out.
            at_once = max(kinetics.jumped_share(), _FADING * memory.get("at_once", 0))
            share = max(math.sqrt(self._tolerance), at_once)
            self._pardon, self._at_once = Pardon(kinetics.jumps.kinks, _RINGING, share), at_once
            self._kinks = part.combiner.peaks(kinetics.jumps.kinks) * self._diffuses
        self._allowed = self._tolerance * np.maximum(ranges, self._movements)
        self._allowed += _ABOVE_NOISE * self._noise

    def allowed(self, size: float) -> np.ndarray:
        """For each field, in a step of this size after the one that was last measured."""
        return self._allowed

    def pardon(self) -> Pardon | None:
        """Of the kinks in the whole system's last step."""
        jumps = self._system.kinetics.jumps
        return Pardon(jumps.kinks, _RINGING, math.sqrt(self._tolerance)) if jumps else None

    def differences(
        self, history: History, state: np.ndarray, size: float, counts: range
    ) -> list[float]:
        if self._pardon:
            return [self.error(history, state, size, count) for count in counts]
        weights = [value_weights(history.offsets[:count], size) for count in counts]
        distances = np.maximum(history.several_distances(weights, state) - self._noise, 0)
        return self._relative(distances).max(axis=1).tolist()

    def error(self, history: History, state: np.ndarray, size: float, levels: int) -> float:
        """From the polynomial through so many levels, over the error that is allowed."""
        weights = value_weights(history.offsets[:levels], size)
        distances, typical = history.distances(weights, state, self._pardon)
        if self._pardon:
            distances = np.clip(_CREST * typical, distances / _OUTLIER, distances)
            distances = np.maximum(
                distances - _SPREAD * self._kinks, self._pardon.share * distances
            )
        return float(self._relative(np.maximum(distances - self._noise, 0)).max())

    def _relative(self, errors: np.ndarray) -> np.ndarray:
        return np.divide(errors, self._allowed, out=np.zeros_like(errors), where=self._allowed > 0)

    def accept(self, size: float) -> None:
        recent = min(self._memory.get("recent", size), self._memory["moment"])
        self._memory.update(recent=max(size, _FADING * recent), movements=self._movements.tolist())
        if self._pardon:
            self._memory["at_once"] = self._at_once
        self._remember(self._extents.lowest, self._extents.highest)

    def _remember(self, lowest: np.ndarray, highest: np.ndarray) -> None:
        memory = self._memory
        memory["lowest"] = np.minimum(memory.get("lowest", lowest), lowest).tolist()
        memory["highest"] = np.maximum(memory.get("highest", highest), highest).tolist()

    def review(self, state: np.ndarray, t: float, size: float) -> None:
        """Look at the kinetics, for steps of about this size."""
        system, memory, sample = self._system, self._memory, self._system.sample
        lowest, highest, _ = system.combiner.extents(state, state)
        self._remember(lowest, highest)
        jacobians = sample.jacobians(state, t)
        kinetic, growth = sample.rates(jacobians, state, highest - lowest)
        fastest = max(kinetic, system.diffusion_rate * system.space.degree**2)
        longest = min(self._longest_moment, memory.get("segment", size))
        peaks = np.maximum(memory["highest"], np.negative(memory["lowest"]))
        gain = loops = 0.0
        if self._reaction != "implicit":
            gain, loops = sample.gains(
                jacobians, size / 2, has_diagonal=self._reaction == "diagonal"
            )
        memory.update(
            moment=max(1 / max(fastest, 1 / longest), _TICKS * math.ulp(t) / self._tolerance),
            growth=growth,
            gain_rate=gain / size,
            exchange_rate=loops / size,
            noise=(_ROUNDING * sample.scales(jacobians, size, peaks)).tolist(),
        )

    def gain(self, size: float) -> float:
        """The error in a step, over that of the state at which it evaluates the kinetics."""
        return self._memory["gain_rate"] * size

    def longest_step(self, order: int) -> float:
        return self._longest(self._memory["growth"], self._memory["exchange_rate"], order)

    def _longest(self, growth: float, exchange: float, order: int) -> float:
        """It follows a growing mode to the tolerance, though that is yet too small to see."""
        rate = max(growth / (2 * self._tolerance) ** (1 / (order + 1)), exchange / _MOST_EXCHANGE)
        return 1 / rate if rate else math.inf

    def review_outside(
        self, window: Window, state: np.ndarray, t: float, size: float, order: int
    ) -> tuple[float, float]:
        """The `gain` and the `longest_step` of the other nodes, for steps of about this size."""
        sample, memory = self._system.sample, self._memory
        jacobians = sample.jacobians(state, t)
        jacobians[~sample.lie_apart_from(window.numbers)] = 0
        _, growth = sample.rates(jacobians, state, np.subtract(memory["highest"], memory["lowest"]))
        gain, loops = sample.gains(jacobians, size / 2, has_diagonal=self._reaction == "diagonal")
        return gain, self._longest(growth, loops / size, order)

    def reach_of_jumps(self) -> float:
        """The factor by which the step may change, for the jumps in the rates of diffusing fields.

        Diffusion smooths their kinks away at once, so no difference shows them.
        """
        if self._pardon is None:
            return math.inf
        shares = self._relative(self._kinks)
        return math.sqrt(2 / self._tolerance) / shares.max() if shares.any() else math.inf
