"""No step passes over a pulse in a formula of t. Each dose is known exactly."""

import math

import numpy as np
import pytest
from support import last_state, mostly_slow, run, table

import fhn_dolfinx as fhn
from fhn_dolfinx.studies.single_cell import trace_of

pytestmark = pytest.mark.filterwarnings(
    "error::fhn_dolfinx.CaseWarning", "ignore:the (mesh|run) is"
)
GAUSSIAN = math.sqrt(math.pi)
#: Formulas with their integrals from 0 to 1000.
PULSES = {
    "box": ("where(t > 500 and t < 500.5, 2, 0)", 1),
    "train": ("107 < mod(t, 300) < 108", 3),
    "crests": ("sin(t/50) > 0.9999", 3 * 100 * math.acos(0.9999)),
    "floors": ("floor(t/777) - floor(t/777.25)", 0.25),
    "gaussian": ("exp(-((t - 873.3)/0.05)^2)", 0.05 * GAUSSIAN),
    "gaussians": ("exp(-((mod(t, 400) - 100)/0.1)^2)", 0.3 * GAUSSIAN),
    "flanks": ("tanh((t - 500)/0.01) - tanh((t - 501)/0.01)", 2),
    "triangle": ("max(0, 1 - abs(t - 612)/0.1)", 0.1),
    "power": ("cos(pi*t/500 - 2)^20000", 1000 * math.comb(20000, 10000) / 2**20000),
    "weak": ("1e4*(t < 1e-4) + 0.1*exp(-(t - 700)^2)", 1 + 0.1 * GAUSSIAN),
    "lorentzian": ("1/(1 + ((t - 500)/0.01)^2)", 0.02 * math.atan(5e4)),
}


def cable(changes, end=1000):
    case = {
        "mesh": {"box": [[0], [1]], "cells": 2},
        "fields": {"u": {"diffusion": 1, "reaction": 0, "initial": 0}},
        "time": {"end": end},
        "output": {"probes": [[0.3]]},
    }
    return fhn.load_case(case, changes)


def final(changes, end=1000):
    return last_state(cable(changes, end))["u"].x.array


@pytest.mark.parametrize("name", mostly_slow(PULSES, "train", "gaussian", "flanks", "power"))
@pytest.mark.parametrize("backend", mostly_slow(["forms", "kernels"], "kernels"))
def test_a_source_delivers_its_dose_in_few_steps(name, backend):
    formula, dose = PULSES[name]
    result = run(cable({"fields.u.source": formula, "solver.backend": backend}))
    assert result.state["u"].x.array == pytest.approx(dose, rel=2e-3)
    assert result.steps < 700


USES = {
    "reaction": lambda pulse: {"fields.u.reaction": pulse, "fields.u.diffusion": 0},
    "factor": lambda pulse: {"fields.u.reaction": f"({pulse})*exp(-u)"},
    "parameter": lambda pulse: {"model.parameters.p": pulse, "fields.u.reaction": "p"},
    "flux": lambda pulse: {"boundary": [{"where": "x < 0.1", "flux": {"u": pulse}}]},
    "amplitude": lambda pulse: {
        "stimulus": [{"where": "all", "start": 50, "duration": 900, "amplitude": pulse}]
    },
    "region": lambda pulse: {
        "model.parameters.p": 0,
        "region": [{"where": "x > 0.5", "parameters": {"p": f"2*({pulse})"}}],
        "fields.u.source": "p",
    },
}


@pytest.mark.parametrize("name", ["box", "gaussian"])
@pytest.mark.parametrize("use", mostly_slow(USES, "factor", "flux"))
def test_any_formula_may_hold_the_pulse(use, name):
    formula, dose = PULSES[name]
    expected = math.log1p(dose) if use == "factor" else dose
    assert final(USES[use](formula)) == pytest.approx(expected, rel=2e-3)


@pytest.mark.parametrize("name", mostly_slow(["box", "gaussian"], "box"))
@pytest.mark.parametrize("collocation", mostly_slow(["gauss", "lobatto"], "gauss"))
def test_a_boundary_value_may_be_a_pulse(name, collocation):
    """The time integral of u obeys Laplace's equation, so it is the dose everywhere."""
    formula, dose = PULSES[name]
    changes = {"boundary": [{"where": "x < 0.1", "value": {"u": formula}}], "mesh.cells": 8}
    changes |= {"fields.v": {"reaction": "u", "initial": 0}, "space.collocation": collocation}
    assert last_state(cable(changes))["v"].x.array == pytest.approx(dose, rel=3e-3)


SWEEPS = {
    "fast": ("exp(-((t - 500 - x/100)/0.05)^2)", 0.05 * GAUSSIAN),
    "slow": ("exp(-((t - 500 - 3*x)/0.2)^2)", 0.2 * GAUSSIAN),
    "crests": (
        "exp(1e5*(cos(pi*(t + (x - 0.5)/100)/150) - 1))",
        3.5 * 300 / math.sqrt(2e5 * math.pi),
    ),
    "box": ("abs(t - 640 - x) < 0.25", 0.5),
    "train": ("107 < mod(t - x, 400) < 108", 3),
    "flanks": ("tanh((t - x - 500)/0.1) - tanh((t - x - 501)/0.1)", 2),
}


@pytest.mark.parametrize("name", mostly_slow(SWEEPS, "fast"))
def test_a_pulse_may_sweep_along(name):
    formula, dose = SWEEPS[name]
    assert final({"fields.u.source": formula, "mesh.cells": 8}) == pytest.approx(dose, rel=5e-3)


@pytest.mark.slow
def test_a_spot_smaller_than_a_cell_may_cross_for_a_moment():
    spot = "exp(-((x - (t - 500))^2 + (y - 0.4)^2)/0.02^2)"
    changes = {"mesh.box": [[0, 0], [1, 1]], "fields.u.source": spot, "output.probes": []}
    assert final(changes) == pytest.approx(math.pi * 0.02**2, rel=5e-3)


SCHEMES = {
    "stabilised": {},
    "leapfrog": {"time.method": "leapfrog"},
    "bdf1": {"time.method": "bdf", "time.order": 1},
    "bdf4": {"time.method": "bdf", "time.order": 4},
}


@pytest.mark.parametrize("key", ["source", "reaction"])
@pytest.mark.parametrize("scheme", mostly_slow(SCHEMES, "stabilised", "bdf1"))
@pytest.mark.parametrize(
    "pulse", mostly_slow(["3.3 < t < 3.4", "3.3 <= t <= 3.4"], "3.3 < t < 3.4")
)
def test_fixed_steps_end_on_jumps_and_see_their_own_side(key, scheme, pulse):
    changes = {f"fields.u.{key}": pulse, "fields.u.diffusion": 0, "time.step": 1}
    assert final(changes | SCHEMES[scheme], end=10) == pytest.approx(0.1, rel=1e-6)


def test_fixed_steps_warn_of_a_smooth_pulse_between_them():
    with pytest.warns(fhn.CaseWarning, match=r"fields\.u\.source: near t = 873\.\d+ it changes"):
        fhn.Simulation(cable({"fields.u.source": PULSES["gaussian"][0], "time.step": 1}))
    for harmless in ("sin(t)/t", "sqrt(t)", "exp(-x*t/10)", "cos(x - t)"):
        fhn.Simulation(cable({"fields.u.source": harmless, "time.step": 0.25}, end=100))


@pytest.mark.slow
def test_a_million_jumps_are_refused_unless_they_are_slight():
    with pytest.raises(fhn.InputError, match=r"fields\.u\.source: it jumps more than 100,000"):
        fhn.Simulation(cable({"fields.u.source": "mod(t, 0.002) < 0.001"}))
    assert final({"fields.u.source": "floor(1e6*t)/1e6"}, end=10) == pytest.approx(50, rel=2e-3)


@pytest.mark.parametrize("first_end", mostly_slow([107, 107.5, 300], 107))
def test_a_run_goes_on_to_later_pulses(first_end):
    case = cable({"fields.u.source": f"({PULSES['train'][0]}) + {PULSES['gaussian'][0]}"})
    run(case, {"time.end": first_end})
    run(case, restart=True)
    assert table("out/probes.csv")["u"][-1] == pytest.approx(3 + 0.05 * GAUSSIAN, rel=1e-3)


def test_a_single_cell_gets_every_pulse_too():
    source = "(107 < mod(t, 600) < 107.5) + exp(-((t - 873.3)/0.05)^2)"
    fields = {"u": {"reaction": 0, "initial": 0, "source": source}}
    trace = trace_of(fhn.load_case({"fields": fields, "time": {"end": 3000}}))
    assert trace.course.states[-1] == pytest.approx(5 * 0.5 + 0.05 * np.pi**0.5, rel=1e-5)
