"""What an adaptive step's error is measured against, and the steps that no error can vouch for.

Every size here comes from the solution or its kinetics, so none depends on the user's units.
"""

import math
from dataclasses import dataclass, field

import numpy as np

from ...errors import LARGEST, BlowUpError
from ...model.kinetics import HIGHEST_ORDER
from ...space.norms import Extents, JumpAllowance
from ...space.window import Window
from ...system.system import System
from ..history import History
from ..polynomials import ROUNDING, value_weights

_STEPS = 3  # a uniform field is measured by its change over this many, as a front by its height
_TURNING = 0.7  # of the last step's movement still counts: a field that turns round stands still
_ABOVE_NOISE = 30  # rounding differs with the ranks and the units, and must not decide a step
# The time scale counts for no more than so many of the recent steps, whose memory fades by a factor
# in each. Otherwise short steps would be free to jump across a blow-up.
_RECENT_STEPS, _FADING = 30, 0.8
_UNSTEADY_TIME_SCALE = 1e-4  # of the run: how fast a formula in t is taken to change
TICKS = 100  # of the rounding of the time: a first step is no shorter, so that it has two digits
_RINGING = 4.0  # the largest difference of levels after a kink, over the kink, is 3.0 for BDF 5
_SPREAD = 0.5  # of the largest kink: what diffusion hands on to other nodes
# Along a smooth front, the largest error is about twice the typical one. With jumps, some node is
# always worse off, and may have up to this many times more.
_OUTLIER = 16.0
# Beyond this gain of an exchange, BDF is stable only at low orders, whose errors add up.
_MOST_EXCHANGE = 0.6


@dataclass
class NormState:
    #: For each field: its extremes so far, how far it moved lately, and its rounding.
    lowest: list[float] = field(default_factory=list)
    highest: list[float] = field(default_factory=list)
    movements: list[float] = field(default_factory=list)
    noise: list[float] = field(default_factory=list)
    #: For each field: how much the formulas in t will add to its rate, and to its boundary values.
    coming_rates: list[float] = field(default_factory=list)
    coming_values: list[float] = field(default_factory=list)
    longest_step: float = 0.0  # in this segment
    recent_step: float = 0.0
    time_scale: float = 0.0  # the shortest, of the kinetics and of diffusion between two nodes
    #: From F′: the fastest growth, and the gains of `JacobianSample.gains` over the step.
    growth_rate: float = 0.0
    gain_rate: float = 0.0
    exchange_rate: float = 0.0
    jumped_share: float = 0.0  # of the nodes, in a recent step


class ErrorNorm:
    """A field's size is the range of its values so far, or how far it is moving if that is more.

    So a small pattern on a large background counts in full. A decay to 0 takes the size with it.
    """

    least_order, most_order = 2, HIGHEST_ORDER

    def __init__(self, system: System, *, unsteady: bool) -> None:
        settings = system.settings
        self._system, self._tolerance, self.state = system, settings.tolerance or 0, NormState()
        self._longest_time_scale = settings.end * (_UNSTEADY_TIME_SCALE if unsteady else 1)
        # At a jump that never ends, such as a relay's, the error is as large as the movement.
        self._forgets = not system.context.equations.jumps()
        self._diffuses = [unknown.diffuses for unknown in system.unknowns]
        self._allowance: JumpAllowance | None = None
        self._noise = np.zeros(1)

    def expect(self, state: np.ndarray, t: float, crests: list[float]) -> None:
        """Note how the formulas will drive the fields at these later times.

        The far tail of a pulse is below the rounding of what the pulse will do. A field at 0 would
        otherwise follow it through hundreds of powers of ten.
        """
        system, sizes = self._system, np.zeros((2, len(state)))

        def drives(t: float) -> np.ndarray:
            system.loads.add_reactions(load := system.vector(), 1 / system.space.unit, t, state)
            system.loads.add_sources(load, 1 / system.space.unit, t)
            for row in load:
                system.space.halo.combine(row)
            system.impose(given := system.vector(), t)
            is_nodal = [[role.has_nodal_rate] for role in system.roles]
            return np.array([load + np.where(is_nodal, system.kinetics.rates(t, state), 0), given])

        now = drives(t) if crests else 0
        for crest in crests:
            changes = np.nan_to_num(drives(crest) - now, nan=0, posinf=0, neginf=0)
            sizes = np.maximum(sizes, [system.norms.peaks(change) for change in changes])
        self.state.coming_rates, self.state.coming_values = sizes.tolist()

    def first_step(self, state: np.ndarray, t: float, longest: float) -> float:
        """Of a segment, whose steps are no longer than `longest`."""
        self.state.longest_step = self.state.recent_step = longest
        self.review(state, t, longest)
        # With one level to go by, the whole change counts as error.
        return min(self._tolerance * self.state.time_scale, longest)

    def measure(self, system: System, state: np.ndarray, last: np.ndarray, size: float) -> None:
        """Find the error that each field may have in the step that `system` has just taken."""
        own, self._norms = self.state, system.norms
        self._extents = extents = system.norms.extents(state, last)
        if not (peaks := extents.peaks).max() < LARGEST:
            raise BlowUpError
        travelled = np.subtract(own.highest, own.lowest)
        if self._forgets:
            travelled = np.minimum(travelled, peaks)
        ranges = np.maximum(extents.highest - extents.lowest, travelled)
        # From rest, or at a kink, the error stays a fixed share of the change however short the
        # step is. The change over the time scale does not shrink with it.
        span = min(own.time_scale, _RECENT_STEPS * (own.recent_step or size))
        movements = extents.change * max(_STEPS, span / size)
        self._movements = np.maximum(movements, _TURNING * np.array(own.movements or 0))
        self._noise = np.maximum(own.noise, ROUNDING * peaks)
        if jumps := system.kinetics.jumps:
            # Along a front, jumps are placed to second order, so that a kink may be the root of
            # the tolerance. Where many nodes jump at once, their errors do not even out.
            jumped = system.space.comm.allreduce(system.kinetics.jumped) / system.space.global_size
            self._jumped_share = max(jumped, _FADING * own.jumped_share)
            share = max(math.sqrt(self._tolerance), self._jumped_share)
            self._allowance = JumpAllowance(jumps.kinks, _RINGING, share)
            self._kinks = system.norms.peaks(jumps.kinks) * self._diffuses
        self._allowed = self._tolerance * np.maximum(ranges, self._movements)
        self._allowed += _ABOVE_NOISE * self._noise

    def allowed(self, size: float) -> np.ndarray:
        """For each field, in a step of this size after the one that was last measured."""
        return self._allowed

    def allowance(self) -> JumpAllowance | None:
        """For the kinks in the whole system's last step."""
        jumps = self._system.kinetics.jumps
        return jumps and JumpAllowance(jumps.kinks, _RINGING, math.sqrt(self._tolerance))

    def error(self, system: System, history: History, size: float, count: int) -> float:
        """The new level's distance from its guess by so many levels, over what is allowed."""
        return self.differences(history, history.spare(), size, range(count, count + 1))[0]

    def differences(
        self, history: History, state: np.ndarray, size: float, counts: range
    ) -> list[float]:
        """The same, from the polynomials through each of these numbers of levels."""
        sums = [value_weights(history.offsets[:count], size) for count in counts]
        if allowance := self._allowance:
            distances = np.array([self._beside_jumps(x, history, state, allowance) for x in sums])
        else:
            distances = self._norms.distances(sums, history.newest(), state)
        return self._relative(np.maximum(distances - self._noise, 0)).max(axis=1).tolist()

    def _beside_jumps(
        self, weights: list[float], history: History, state: np.ndarray, allowance: JumpAllowance
    ) -> np.ndarray:
        largest, typical = self._norms.allowed_distances(
            weights, history.newest(), state, allowance
        )
        distances = np.clip(2 * typical, largest / _OUTLIER, largest)
        return np.maximum(distances - _SPREAD * self._kinks, allowance.share * distances)

    def _relative(self, errors: np.ndarray) -> np.ndarray:
        return np.divide(errors, self._allowed, out=np.zeros_like(errors), where=self._allowed > 0)

    def accept(self, size: float) -> None:
        own = self.state
        own.recent_step = max(size, _FADING * min(own.recent_step or size, own.time_scale))
        own.movements = self._movements.tolist()
        if self._allowance:
            own.jumped_share = self._jumped_share
        own.lowest, own.highest = self._widened(self._extents)

    def _widened(self, extents: Extents) -> tuple[list[float], list[float]]:
        """The extremes so far, with these."""
        lowest = np.minimum(self.state.lowest or np.inf, extents.lowest)
        return lowest.tolist(), np.maximum(self.state.highest or -np.inf, extents.highest).tolist()

    def review(self, state: np.ndarray, t: float, size: float) -> None:
        """Look at F′, for steps of about this size."""
        system, own, sample = self._system, self.state, self._system.sample()
        own.lowest, own.highest = self._widened(extents := system.norms.extents(state, state))
        jacobians = sample.jacobians(state, t)
        fastest, own.growth_rate = sample.spectral_radii(
            jacobians, state, extents.highest - extents.lowest
        )
        fastest = max(fastest, system.diffusion_rates[0] * system.space.degree**2)
        longest = min(self._longest_time_scale, own.longest_step or size)
        own.time_scale = max(1 / max(fastest, 1 / longest), TICKS * math.ulp(t) / self._tolerance)
        own.gain_rate, own.exchange_rate = (x / size for x in self._gains(jacobians, size))
        peaks = np.maximum(own.highest, np.negative(own.lowest))
        if own.coming_rates:
            coming = np.multiply(own.coming_rates, own.time_scale) + own.coming_values
            peaks = np.maximum(peaks, coming)
        own.noise = (ROUNDING * sample.scales(jacobians, size, peaks)).tolist()

    def _gains(self, jacobians: np.ndarray, size: float) -> tuple[float, float]:
        if (reaction := self._system.settings.reaction) == "implicit":
            return 0.0, 0.0
        return self._system.sample().gains(jacobians, size / 2, has_diagonal=reaction == "diagonal")

    def gain(self, size: float) -> float:
        """The error in a step, over that of the state at which it evaluates the kinetics."""
        return self.state.gain_rate * size

    def longest_step(self, order: int) -> float:
        return self._longest(self.state.growth_rate, self.state.exchange_rate, order)

    def _longest(self, growth: float, exchange: float, order: int) -> float:
        """It follows a growing mode to the tolerance, though that is yet too small to see."""
        rate = max(growth / (2 * self._tolerance) ** (1 / (order + 1)), exchange / _MOST_EXCHANGE)
        return 1 / rate if rate else math.inf

    def review_outside(
        self, window: Window, state: np.ndarray, t: float, size: float, order: int
    ) -> tuple[float, float]:
        """The `gain` and the `longest_step` of the other nodes, for steps of about this size."""
        sample, own = self._system.sample(), self.state
        jacobians = sample.jacobians(state, t)
        jacobians[~sample.lie_apart_from(window.numbers)] = 0
        _, growth = sample.spectral_radii(jacobians, state, np.subtract(own.highest, own.lowest))
        gain, exchange = self._gains(jacobians, size)
        return gain, self._longest(growth, exchange / size, order)

    def step_factor_for_jumps(self) -> float:
        """The factor by which the step may change, for the jumps in the rates of diffusing fields.

        Diffusion smooths their kinks away at once, so no difference shows them.
        """
        if self._allowance is None or not (shares := self._relative(self._kinks)).any():
            return math.inf
        return math.sqrt(2 / self._tolerance) / shares.max()
