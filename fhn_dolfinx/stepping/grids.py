"""Time is cut into segments where a stimulus or a formula jumps, and segments into steps."""

import bisect
import math
import sys
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from ..case.schema import Stimulus
from ..case.settings import Settings
from ..formulas.pulses import CLOSE

SLACK = 1e-9  # of a step: more than the rounding of a sum of steps, which must not add one
ULPS = 4  # of a time: what rounding makes of a sum, a product and their difference


def same_time(a: float, b: float) -> bool:
    return abs(a - b) <= 2 * ULPS * sys.float_info.epsilon * max(abs(a), abs(b))


@dataclass(frozen=True)
class Segment:
    """A stretch of time in which no stimulus switches, and no formula of t jumps."""

    start: float
    end: float
    active: tuple[bool, ...]
    margin: float = 0.0

    def inside(self, t: float) -> float:
        """The time for the formulas. At either end, it lies on this segment's side of a jump."""
        return min(max(t, self.start + self.margin), self.end - self.margin) if self.margin else t


def pulses_of(stimulus: Stimulus, end: float) -> list[float]:
    if stimulus.period is None:
        return [stimulus.start]
    count = min(math.ceil((end - stimulus.start) / stimulus.period), stimulus.count or math.inf)
    return [stimulus.start + index * stimulus.period for index in range(int(count))]


def _apart(jumps: Sequence[float], edges: list[float]) -> Iterator[float]:
    """Those that are not just another rounding of an earlier one, or of one of the sorted edges."""
    gap, last = CLOSE * edges[-1], 0.0
    for t in sorted(jumps):
        if t > last + gap and bisect.bisect(edges, t - gap) == bisect.bisect(edges, t + gap):
            yield (last := t)


def segments(
    stimuli: Sequence[Stimulus], end: float, jumps: Sequence[float] | None = None
) -> Iterator[Segment]:
    """`jumps` is None if no formula has a condition in t. If one has, it may jump at any edge."""
    trains = [(pulses_of(stimulus, end), stimulus.duration) for stimulus in stimuli]
    edges = {t + lag for starts, duration in trains for t in starts for lag in (0, duration)}
    if jumps:
        edges.update(_apart(jumps, [*sorted(t for t in edges if t < end), end]))
    start = 0.0
    for stop in [*sorted(t for t in edges if t < end and not same_time(t, end)), end]:
        if not same_time(start, stop):
            middle = (start + stop) / 2
            active = tuple(
                (begun := bisect.bisect(starts, middle)) > 0 and middle < starts[begun - 1] + length
                for starts, length in trains
            )
            # A kernel rounds a condition in its own way, so it may jump a little off the edge.
            margin = min(max(SLACK * (stop - start), 2 * CLOSE * end), (stop - start) / 4)
            yield Segment(start, stop, active, 0.0 if jumps is None else margin)
            start = stop


class Grid:
    """Steps 0..count − 1 cross [start, end]: at least `fewest`, and none longer than asked."""

    def __init__(self, time: Settings, start: float, end: float, fewest: int) -> None:
        self._start, self._end = start, end
        self.paired = time.intervals is not None  # the exponential grid's intervals have two steps
        if time.intervals is None:
            assert time.step is not None
            slack = SLACK + ULPS * math.ulp(end) / time.step
            self.count = max(fewest, math.ceil((end - start) / time.step - slack))
        else:
            # On the paper's grid t = T (e^s − 1)/(e − 1), the levels are uniform in s.
            self._base = start + time.end / (math.e - 1)
            self._span = math.log1p((end - start) / self._base)
            self.count = 2 * max(-(-fewest // 2), math.ceil(time.intervals * self._span - SLACK))

    def _elapsed(self, index: int) -> float:
        if not self.paired:
            return (self._end - self._start) * index / self.count
        if index % 2:
            return (self._elapsed(index - 1) + self._elapsed(index + 1)) / 2
        return self._base * math.expm1(self._span * index / self.count)

    def time(self, index: int) -> float:
        """The time after `index` steps."""
        return self._end if index == self.count else self._start + self._elapsed(index)

    def size(self, index: int) -> float:
        if not self.paired:
            return (self._end - self._start) / self.count
        first = index - index % 2
        return (self._elapsed(first + 2) - self._elapsed(first)) / 2

    def index_of(self, t: float) -> int | None:
        """The number of steps after which the time is `t`, if there is one."""
        near = bisect.bisect(range(self.count + 1), t, key=self.time)
        for index in (near - 1, min(near, self.count)):
            if abs(self.time(index) - t) <= SLACK * self.size(0) + ULPS * math.ulp(t):
                return index
        return None
