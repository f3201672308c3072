"""Pulses of every preset and of Hodgkin and Huxley's axon, by an independent solver.

It takes central differences of order 8 and the classical Runge–Kutta method, and the kinetics are
written out again. Halving its spacing changes no speed or duration by more than 2e-6.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.special import exprel

STENCIL = np.array([-9, 128, -1008, 8064, -14350, 8064, -1008, 128, -9]) / 5040
PROBES = (0.35, 0.85)  # of the length
START, EDGE = 0.12, 0.01  # of the length: the part that starts excited, and the width of its edge


def axon(v, m, h, n):
    return (
        -(120 * m**3 * h * (v - 50) + 36 * n**4 * (v + 77) + 0.3 * (v + 54.387)),
        (1 - m) / exprel(-(v + 40) / 10) - 4 * np.exp(-(v + 65) / 18) * m,
        0.07 * np.exp(-(v + 65) / 20) * (1 - h) - h / (1 + np.exp(-(v + 35) / 10)),
        0.1 * (1 - n) / exprel(-(v + 55) / 10) - 0.125 * np.exp(-(v + 65) / 80) * n,
    )


AXON_FORMULAS = {
    "u": "-(120*m^3*h*(u - 50) + 36*n^4*(u + 77) + 0.3*(u + 54.387))",
    "m": "0.1*(u + 40)/(1 - exp(-(u + 40)/10))*(1 - m) - 4*exp(-(u + 65)/18)*m",
    "h": "0.07*exp(-(u + 65)/20)*(1 - h) - h/(1 + exp(-(u + 35)/10))",
    "n": "0.01*(u + 55)/(1 - exp(-(u + 55)/10))*(1 - n) - 0.125*exp(-(u + 65)/80)*n",
}


@dataclass(frozen=True)
class Pulse:
    """With a diffusion of 1."""

    rates: Callable
    rest: tuple
    excited: float
    threshold: float
    length: float
    end: float


PULSES = {
    "fitzhugh-nagumo": Pulse(
        lambda u, v: (u * (1 - u) * (u - 0.1) - v, 0.01 * (0.5 * u - v)), (0, 0), 1, 0.5, 120, 230
    ),
    "fitzhugh": Pulse(
        lambda u, v: (u - u**3 / 3 - v, 0.08 * (u + 0.7 - 0.8 * v)), (-1.2, -0.62), 1.5, 0, 80, 90
    ),
    "rogers-mcculloch": Pulse(
        lambda u, v: (0.26 * u * (u - 0.13) * (1 - u) - 0.1 * u * v, 0.013 * (u - v)),
        *((0, 0), 1, 0.5, 220, 1000),
    ),
    "aliev-panfilov": Pulse(
        lambda u, v: (
            -8 * u * (u - 0.15) * (u - 1) - u * v,
            (0.002 + 0.2 * v / (u + 0.3)) * (-v - 8 * u * (u - 1.15)),
        ),
        *((0, 0), 1, 0.5, 40, 52),
    ),
    "barkley": Pulse(
        lambda u, v: (50 * u * (1 - u) * (u - (v + 0.02) / 0.75), u - v), (0, 0), 0.9, 0.5, 16, 5.5
    ),
    "mitchell-schaeffer": Pulse(
        lambda u, h: (
            h * u * u * (1 - u) / 0.3 - u / 6,
            np.where(u < 0.13, (1 - h) / 120, -h / 150),
        ),
        *((0, 1), 0.9, 0.5, 60, 330),
    ),
    "hodgkin-huxley": Pulse(axon, (-65, 0.0529, 0.5961, 0.3177), 0, -20, 16, 9),
}


@functools.cache
def speed_and_duration(name, intervals=200):
    """Between the two probes, and at the second."""
    pulse = PULSES[name]
    x, h = np.linspace(0, pulse.length, intervals + 1, retstep=True)
    state = np.outer(pulse.rest, np.ones_like(x))
    share = 1 / (1 + np.exp((x / pulse.length - START) / EDGE))
    state[0] += (pulse.excited - pulse.rest[0]) * share
    mirrored = np.r_[4:0:-1, : intervals + 1, intervals - 1 : intervals - 5 : -1]

    def slopes(w):
        result = np.array(pulse.rates(*w))
        result[0] += np.convolve(w[0][mirrored], STENCIL, "valid") / h**2
        return result

    times, step = np.linspace(0, pulse.end, int(pulse.end / (0.35 * h * h)) + 2, retstep=True)
    traces = np.empty((len(times), 2))
    nodes = [round(share * intervals) for share in PROBES]
    for trace in traces:
        trace[:] = state[0, nodes]
        a = slopes(state)
        b = slopes(state + step / 2 * a)
        c = slopes(state + step / 2 * b)
        state = state + step / 6 * (a + 2 * (b + c) + slopes(state + step * c))
    first, second = (
        CubicSpline(times, u).solve(pulse.threshold, extrapolate=False) for u in traces.T
    )
    return (PROBES[1] - PROBES[0]) * pulse.length / (second[0] - first[0]), second[1] - second[0]
