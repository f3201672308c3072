"""A patchy cable or sheet in plain numbers, with its kinetics written out again.

    ∂u/∂t = div(D grad u) + s f(u, v) + g(u, v) − leak u + source,    ∂v/∂t = h(u, v)

No flux passes the boundary. Patches scale D and the excitability s, and add to the leak.
"""

from dataclasses import dataclass, replace

import numpy as np

THRESHOLD = 0.5
TAIL = 5  # widths, beyond which a Gaussian is below 2e-11


@dataclass(frozen=True)
class Nagumo:
    k: float
    a: float
    rest = 0.0

    @property
    def rate(self):
        return self.k

    def rates(self, u, v, s):
        return self.k * s * u * (1 - u) * (u - self.a), 0.0


@dataclass(frozen=True)
class FitzHughNagumo:
    theta3: float
    epsilon: float
    rest = 0.0
    rate = 1.0

    def rates(self, u, v, s):
        return s * u * (1 - u) * (u - self.theta3) - v, self.epsilon * (0.5 * u - v)


@dataclass(frozen=True)
class AlievPanfilov:
    a: float
    rest = 0.0
    rate = 8.0

    def rates(self, u, v, s):
        growth = 8 * u * (1 + self.a - u)
        excitation = s * (growth - 8 * self.a)
        return u * (excitation - v), (0.002 + 0.2 * v / (u + 0.3)) * (growth - v)


@dataclass(frozen=True)
class MitchellSchaeffer:
    tau_in: float
    tau_out: float
    tau_open: float
    tau_close: float
    rest = 1.0

    @property
    def rate(self):
        return 1 / self.tau_in

    def rates(self, u, v, s):
        gate = np.where(u < 0.13, (1 - v) / self.tau_open, v / -self.tau_close)
        return u * (s * v * u * (1 - u) / self.tau_in - 1 / self.tau_out), gate


@dataclass(frozen=True)
class Patch:
    """A `slab` is |x − centre − slope (y − height/2)| < radius, for y within `span`.

    A `dip` has the weight exp(−((x − centre)/radius)²), and a `disc` lies around (centre, y).
    """

    shape: str
    centre: float
    radius: float
    diffusion: float = 1.0  # a factor
    excitability: float = 1.0
    leak: float = 0.0
    slope: float = 0.0
    span: tuple[float, float] = (-np.inf, np.inf)
    y: float = 0.0

    @property
    def ends(self):
        reach = self.radius * (TAIL if self.shape == "dip" else 1)
        return self.centre - reach, self.centre + reach


@dataclass(frozen=True)
class Pulse:
    """A `smooth` one is amplitude × exp(−((t − time)/duration)²). Others start at `time`."""

    time: float
    duration: float
    amplitude: float
    smooth: bool = False

    @property
    def ends(self):
        if self.smooth:
            return self.time - TAIL * self.duration, self.time + TAIL * self.duration
        return self.time, self.time + self.duration

    def within(self, t):
        """Its value at a time between its ends."""
        shape = np.exp(-(((t - self.time) / self.duration) ** 2)) if self.smooth else 1
        return self.amplitude * shape


@dataclass(frozen=True)
class Start:
    """The part with side × (x − edge) > 0 and y < top gets the pulses, or else starts at u = 1.

    With a `ramp`, u starts as the logistic function of side × (x − edge)/ramp.
    """

    edge: float
    side: int = -1
    top: float = np.inf
    ramp: float = 0.0
    pulses: tuple[Pulse, ...] = ()

    def weight(self, x, y=0.0):
        depth = self.side * (x - self.edge)
        return (y < self.top) * (
            0.5 + np.tanh(depth / self.ramp / 2) / 2 if self.ramp else depth > 0
        )


@dataclass(frozen=True)
class Problem:
    """A cable has no `height`. A sheet spans y from 0 to it, and starts on its left."""

    kinetics: Nagumo | FitzHughNagumo | AlievPanfilov | MitchellSchaeffer
    diffusion: float
    ends: tuple[float, float]
    start: Start
    patches: tuple[Patch, ...]
    probes: tuple[tuple[float, ...], ...]
    end: float
    height: float = 0.0

    @property
    def length_scale(self):
        return np.sqrt(self.diffusion / self.kinetics.rate)

    def coefficients(self, weights, shape):
        """D, s and the leak, at points where each patch has the given weight."""
        diffusion, s, leak = np.full(shape, self.diffusion, float), np.ones(shape), np.zeros(shape)
        for patch, weight in zip(self.patches, weights, strict=True):
            diffusion *= 1 - weight + patch.diffusion * weight
            s *= 1 - weight + patch.excitability * weight
            leak += patch.leak * weight
        return diffusion, s, leak

    def harder(self, share):
        """With wider patches and weaker pulses."""
        patches = tuple(replace(p, radius=p.radius * (1 + share)) for p in self.patches)
        pulses = tuple(replace(p, amplitude=p.amplitude * (1 - share)) for p in self.start.pulses)
        return replace(self, patches=patches, start=replace(self.start, pulses=pulses))
