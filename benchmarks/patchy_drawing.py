"""Random patchy cables and sheets.

Sizes are drawn in the front's own units, the time 1/rate and the length √(D/rate), and then put
into a user's units. The ranges reach from a patch that hardly delays a wave to one that blocks it.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from solvers.patchy_problem import (
    TAIL,
    AlievPanfilov,
    FitzHughNagumo,
    MitchellSchaeffer,
    Nagumo,
    Patch,
    Problem,
    Pulse,
    Start,
)

CABLES = ("gap", "band", "bands", "leak", "wall", "leaky-wall", "dip", "slow", "pair", "uniform")
SHEETS = ("opening", "oblique-wall", "oblique-leaky-wall", "oblique-band", "disc")
STYLES = ("region", "where", "parameter")
CLEARANCE = 3  # between a probe and a patch or the start: half a front


class Drawn(NamedTuple):
    """A problem, and how its case is to be written."""

    kind: str
    problem: Problem
    accuracy: float
    style: str
    start: str  # initial, stimulus or source
    transposed: bool  # whether the case calls the problem's x its y


def rounded(value, digits=5):
    return float(f"{value:.{digits}g}")


def draw(seed, attempt):
    """Every fifth seed is a sheet. Kinds and styles take turns, and stay in further attempts."""
    is_sheet = seed % 5 == 4
    kinds, index = (SHEETS, seed // 5) if is_sheet else (CABLES, seed - seed // 5)
    turn, kind = index // len(kinds), kinds[index % len(kinds)]
    accuracy = float(np.random.default_rng(seed).choice([1e-2, 1e-3]))
    drawing = _Drawing(np.random.default_rng([seed, attempt + 1]), kind)
    problem = drawing.sheet(kind) if is_sheet else drawing.cable(kind)
    transposed = is_sheet and drawing.chance(0.3)
    styles = STYLES[1:] if kind == "dip" else STYLES  # a region has a sharp edge
    style = styles[(turn + index % len(kinds)) % len(styles)]
    return Drawn(kind, problem, accuracy, style, drawing.start, transposed)


class _Drawing:
    def __init__(self, random, kind):
        self.random, self.uniform = random, random.uniform
        self.start = "source" if kind == "uniform" else self.one_of("initial", "stimulus", "source")
        self.kinetics, self.speed, self.duration = self._kinetics()
        self.tick = 1 / self.kinetics.rate
        self.diffusion = rounded(self.one_of(1, self.spread(1e-2, 10), self.spread(1e-7, 1e4)), 2)
        self.unit = np.sqrt(self.diffusion * self.tick)
        self.origin, self.direction = 0.0, 1

    def one_of(self, *options):
        return options[self.random.integers(len(options))]

    def chance(self, share):
        return bool(self.random.random() < share)

    def spread(self, low, high):
        """Uniform in the logarithm."""
        return np.exp(self.uniform(np.log(low), np.log(high)))

    def length(self, size):
        return rounded(size * self.unit)

    def place(self, distance):
        return rounded((self.origin + self.direction * distance) * self.unit, 6)

    def _kinetics(self):
        """With a rough speed and a generous duration of its wave."""
        name = self.one_of("nagumo", "nagumo", "mitchell", "mitchell", "fitzhugh", "aliev")
        if name == "nagumo":
            a = rounded(self.uniform(0.08, 0.27), 2)
            k = rounded(self.one_of(1, self.spread(1e-2, 1e3)), 2)
            return Nagumo(k, a), np.sqrt(2) * (0.5 - a), 0
        if name == "fitzhugh":
            theta3, epsilon = self.uniform(0.06, 0.11), self.uniform(0.004, 0.008)
            return FitzHughNagumo(rounded(theta3, 2), rounded(epsilon, 2)), 0.47, 0.7 / epsilon
        if name == "aliev":
            return AlievPanfilov(rounded(self.uniform(0.1, 0.17), 2)), 0.46, 260
        millisecond, closing = self.one_of(1, 1, 1e-3), self.spread(30, 150)
        times = (0.3, 6, 0.8 * closing, closing)
        return MitchellSchaeffer(*(rounded(t * millisecond, 3) for t in times)), 0.55, 7 * closing

    def _start(self, edge, beats):
        start = Start(self.place(edge), -self.direction)
        if self.start == "initial":
            return replace(start, ramp=self.one_of(0.0, self.length(self.uniform(0.3, 1))))
        smooth = self.start == "source" and self.chance(0.35)
        duration = self.spread(0.02, 0.6 if smooth else 2)
        time = self.spread(4, 100 if self.start == "source" else 20)
        amplitude = self.uniform(0.65, 0.95) / duration / (np.sqrt(np.pi) if smooth else 1)
        period = self.uniform(1.3, 2.2) * self.duration
        # A train is written with mod(t, period), so its first pulse must lie within one period.
        time = min(time, period / 2) if beats > 1 else time
        first, period = rounded(time * self.tick), rounded(period * self.tick)
        shape = rounded(duration * self.tick, 3), rounded(amplitude / self.tick, 3), smooth
        return replace(start, pulses=tuple(Pulse(first + i * period, *shape) for i in range(beats)))

    def _end(self, start, path, *, recovers):
        """`path` is the length of healthy tissue that takes as long to cross."""
        last = start.pulses[-1].time if start.pulses else 0
        travel = self.uniform(1.3, 1.8) * path / self.speed
        return rounded(last + (travel + recovers * self.duration) * self.tick, 3)

    def _tissue(self, kind):
        """The half width of a slab, and what it changes."""
        if kind == "gap":
            return self.spread(0.1, 10) / 2, {"excitability": 0.0}
        if kind == "leak":
            width = self.spread(0.005, 0.5)
            return width / 2, {"leak": rounded(self.spread(0.02, 0.7) / width / self.tick, 3)}
        if kind == "wall":
            return self.spread(0.005, 1) / 2, {"diffusion": 0.0}
        if kind == "slow":
            return self.uniform(2, 12) / 2, {"diffusion": rounded(self.spread(0.08, 0.6), 2)}
        width, resistance = {
            "band": (self.spread(0.02, 0.6), self.spread(0.7, 8)),
            "leaky-wall": (self.spread(0.002, 0.2), self.spread(4, 60)),
        }[kind]
        return width / 2, {"diffusion": rounded(width / (width + resistance), 2)}

    def _dip(self):
        radius = self.spread(0.01, 0.8)
        leak = self.spread(0.02, 0.5) / (np.sqrt(np.pi) * radius * self.tick)
        # The resistance of a deep dip is π radius/√(its least factor).
        factor = np.clip((np.pi * radius / self.spread(0.7, 8)) ** 2, 2e-3, 0.3)
        is_leak = self.chance(0.3)
        return radius, {"leak": rounded(leak, 3)} if is_leak else {"diffusion": rounded(factor, 2)}

    def _bands(self, first):
        """Periodic ones. Also gives the distance at which they end."""
        period = self.spread(0.5, 5)
        width, count = period * self.spread(0.01, 0.15), int(self.uniform(15, 35) / period)
        factor = rounded(width / (width + period * self.spread(0.15, 1.5)), 2)
        centre, step = self.place(first + width / 2), self.direction * self.length(period)
        bands = [
            Patch("slab", centre + i * step, self.length(width / 2), factor) for i in range(count)
        ]
        return sorted(bands, key=lambda band: band.centre), first + count * period

    def cable(self, kind):
        edge = self.uniform(6, 12)
        probes = [edge + CLEARANCE + self.uniform(2, 10)]
        self.origin = self.one_of(0, 0, self.uniform(-60, 20))
        self.direction = self.one_of(1, 1, -1)
        parts = {"uniform": [], "pair": self.random.choice(["gap", "band", "leak", "slow"], 2)}
        patches, detour = [], 0
        for part in parts.get(kind, [kind]):
            near = probes[-1] + CLEARANCE + self.uniform(0, 8)
            if part == "bands":
                patches, far = self._bands(near)
                detour += 0.7 * (far - near)
            else:
                radius, change = self._dip() if part == "dip" else self._tissue(part)
                far = near + 2 * radius * (TAIL if part == "dip" else 1)
                shape = "dip" if part == "dip" else "slab"
                patches.append(
                    Patch(shape, self.place((near + far) / 2), self.length(radius), **change)
                )
                detour += 10 + (4 * radius if part == "slow" else 0)
            probes.append(far + CLEARANCE + self.uniform(0, 5))
        probes.append(probes[-1] + self.spread(5, 50))
        ends = sorted([self.place(0), self.place(probes[-1] + self.uniform(2, 15))])
        # Only short beats get a second one, which keeps the reference cheap.
        start = self._start(edge, 1 + (0 < self.duration < 400 and self.chance(0.5)))
        end = self._end(start, probes[-1] - edge + detour, recovers=self.chance(0.7))
        points = tuple((self.place(x),) for x in probes)
        return Problem(
            self.kinetics, self.diffusion, tuple(ends), start, tuple(patches), points, end
        )

    def _sheet_patches(self, kind, near, height):
        """Also gives the distance at which they end."""
        if kind == "disc":
            radius = self.uniform(1, height / 2 - 2)
            y = self.length(self.uniform(radius + 1.5, height - radius - 1.5))
            factor = self.one_of(0.0, rounded(self.spread(0.12, 0.5), 2))
            disc = Patch("disc", self.place(near + radius), self.length(radius), factor, y=y)
            return (disc,), near + 2 * radius
        if kind == "opening":
            radius, opening = self.spread(0.03, 1.5) / 2, self.uniform(1.5, 6)
            wall = Patch("slab", self.place(near + radius), self.length(radius), 0.0)
            low = self.one_of(0, self.uniform(1.5, height - opening - 1.5))
            spans = [(self.length(low + opening), np.inf), (-np.inf, self.length(low))]
            return tuple(
                replace(wall, span=span) for span in spans[: 1 + (low > 0)]
            ), near + 2 * radius
        part = kind.removeprefix("oblique-")
        part = self.one_of("band", "slow", "gap", "leak") if part == "band" else part
        radius, change = self._tissue(part)
        radius, slope = min(radius, 2), rounded(self.one_of(-1, 1) * self.uniform(0.1, 0.9), 2)
        reach = radius + abs(slope) * height / 2
        slab = Patch("slab", self.place(near + reach), self.length(radius), slope=slope, **change)
        return (slab,), near + 2 * reach

    def sheet(self, kind):
        edge, height = self.uniform(5, 7), self.uniform(10, 15)
        first = edge + CLEARANCE + self.uniform(0, 2)
        patches, far = self._sheet_patches(kind, first + CLEARANCE, height)
        length = far + CLEARANCE + self.uniform(4, 8)
        probes = tuple(
            (self.place(x), self.length(height * self.uniform(0.05, 0.95)))
            for x in (first, far + CLEARANCE, length - self.uniform(1, 3))
        )
        start = self._start(edge, 1)
        if self.chance(0.3):
            start = replace(start, top=self.length(self.uniform(6, 8)))
        end = self._end(start, length + height / 2, recovers=False)
        ends = 0.0, self.place(length)
        return Problem(
            self.kinetics, self.diffusion, ends, start, patches, probes, end, self.length(height)
        )
