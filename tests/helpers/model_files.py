"""Model files for the tests: one small cell, which Myokit writes in its several formats."""

from pathlib import Path

import myokit
import myokit.formats
import numpy as np
from scipy.integrate import solve_ivp

# Gray and Pathmanathan's parsimonious rabbit cell (2016), in volts and seconds, with a stimulus.
MMT = """
[[model]]
membrane.V = -0.083
ina.m = 0.0
ina.h = 0.9

[engine]
time = 0 [s] in [s] bind time

[membrane]
dot(V) = -(ina.i + ik.i + i_stim)
    in [V]
i_stim = if(engine.time > 0.001 and engine.time < 0.003, -40, 0) in [A/F]
mV = 1000 * V

[ina]
use membrane.mV as E
g = 11
E_Na = 65
i = g * m^3 * h * (E - E_Na)
dot(m) = (1 / (1 + exp(-(E + 41) / 4)) - m) / 0.00012
dot(h) = (1 / (1 + q) - h) / (2 * 0.0068 * exp(0.8 * x) / (1 + q))
x = (E + 74.7) / 4.4
q = exp(x)

[ik]
use membrane.mV as E
g = 0.3
i = g * (E + 83) * exp(-0.047 * (E + 83))

[[script]]
open("it-has-run", "w")
"""
ODE = """
states(V = ScalarParam(-83, unit="mV"), m = 0, h = 0.9)
parameters(g_Na = 11, g_K = 0.3)
x = (V + 74.7)/4.4
i_Stim = Conditional(And(Gt(time, 1), Lt(time, 3)), -40, 0)
dV_dt = -g_Na*m**3*h*(V - 65) - g_K*(V + 83)*exp(-0.047*(V + 83)) - i_Stim
dm_dt = (1/(1 + exp(-(V + 41)/4)) - m)/0.12
dh_dt = (1/(1 + exp(x)) - h)/(2*6.8*exp(0.8*x)/(1 + exp(x)))
"""


def write(kind, text=None):
    path = Path(f"cell.{kind.partition('-')[0]}")
    if kind in ("mmt", "ode"):
        path.write_text(text or {"mmt": MMT, "ode": ODE}[kind])
    else:
        model = myokit.parse_model((text or MMT).partition("[[script]]")[0])
        myokit.formats.exporter("cellml").model(str(path), model, version=kind[-3:])
    return path


def rates(t, state, g_k, amplitude):
    """The same cell in mV and ms, written apart."""
    v, m, h = state
    q = np.exp((v + 74.7) / 4.4)
    current = 11 * m**3 * h * (v - 65) + g_k * (v + 83) * np.exp(-0.047 * (v + 83))
    m_inf, tau_h = 1 / (1 + np.exp(-(v + 41) / 4)), 13.6 * q**0.8 / (1 + q)
    return amplitude - current, (m_inf - m) / 0.12, (1 / (1 + q) - h) / tau_h


def beat(g_k=0.3, state=(-83, 0, 0.9), end=300, start=5):
    """After 22 mV/ms for 2 ms: the activation at 0 mV, APD90, and the last state."""
    times, states = [], []
    for span, amplitude in (((0, start), 0), ((start, start + 2), 22), ((start + 2, end), 0)):
        options = {"args": (g_k, amplitude), "rtol": 1e-9, "atol": 1e-11, "max_step": 0.05}
        solution = solve_ivp(rates, span, state, "LSODA", **options)
        times, state = [*times, solution.t], solution.y[:, -1]
        states.append(solution.y[0])
    t, v, rest = np.concatenate(times), np.concatenate(states), states[0][-1]
    peak = v.argmax()
    rise, level = np.interp(0, v[:peak], t[:peak]), rest + 0.1 * (v[peak] - rest)
    return rise, np.interp(-level, -v[peak:], t[peak:]) - rise, state
