"""Adaptive steps with no settings: what is small, what grows, what is stiff, and what jumps."""

import itertools
import math

import meshio
import numpy as np
import pytest
from cases import laplacian
from scipy.integrate import solve_ivp
from support import last_state, record, run, table

import fhn_dolfinx as fhn

pytestmark = pytest.mark.filterwarnings("error::fhn_dolfinx.CaseWarning")
REACTIONS = [None, "explicit", "implicit"]


def uniform(end, threshold=None, **fields):
    """Each field is given as (initial, reaction)."""
    return {
        "mesh": {"box": [[0], [1]], "cells": 2},
        "fields": {
            name: {"diffusion": 1, "initial": initial, "reaction": reaction}
            for name, (initial, reaction) in fields.items()
        },
        "time": {"end": end},
        "output": {"probes": [[0.4]]} | ({} if threshold is None else {"activation": threshold}),
    }


def activations():
    return table("out/activations.csv")["activation"]


def rises(rates, start, end, level, **options):
    def crossing(t, w):
        return w[0] - level

    crossing.direction = 1
    options = {"rtol": 1e-10, "atol": 1e-13, "method": "DOP853"} | options
    return solve_ivp(rates, (0, end), start, events=crossing, **options).t_events[0]


@pytest.mark.parametrize("start", [1e-6, 1, 1e12])
def test_a_decay_is_followed_all_the_way_down(start):
    state = last_state(uniform(20, c=(start, "-c")))
    assert np.log(state["c"].x.array / start) == pytest.approx(-20, rel=2e-3)


@pytest.mark.parametrize("reaction", REACTIONS)
@pytest.mark.parametrize("seed", [1e-4, 1e-12])
def test_a_population_grows_from_a_small_seed(seed, reaction):
    result = run(uniform(40, 0.5, u=(seed, "u*(1 - u)")), {"time.reaction": reaction})
    assert activations() == pytest.approx([math.log(1 / seed - 1)], rel=2e-3)
    assert result.state["u"].x.array == pytest.approx(1, abs=1e-3)


def test_a_seed_grows_beside_a_large_field_that_does_not_move():
    """No norm over the domain can see it."""
    case = {
        "mesh": {"box": [[0], [1]], "cells": 200},
        "space": {"degree": 1},
        "model": {"parameters": {"r": 0}},
        "fields": {"u": {"reaction": "r*u*(1 - u)", "initial": "where(x < 0.5, 1, 1e-9)"}},
        "region": [{"where": "0.8 < x < 0.82", "parameters": {"r": 1}}],
        "time": {"end": 400},
        "output": {"probes": [[0.81]], "activation": 0.5},
    }
    run(case, {"space.collocation": "lobatto"})
    assert activations() == pytest.approx([math.log(1e9)], rel=2e-3)


@pytest.mark.parametrize("reaction", REACTIONS)
def test_an_oscillation_grows_from_beside_its_rest(reaction):
    u = next(x.real for x in np.roots([-1 / 3, 0, 1 - 1 / 0.8, 0.5 - 0.7 / 0.8]) if not x.imag)
    start = u + 1e-4, (u + 0.7) / 0.8
    case = uniform(
        150, 0, u=(start[0], "u - u^3/3 - v + 0.5"), v=(start[1], "0.08*(u + 0.7 - 0.8*v)")
    )
    run(case, {"time.reaction": reaction})

    def rates(t, w):
        return w[0] - w[0] ** 3 / 3 - w[1] + 0.5, 0.08 * (w[0] + 0.7 - 0.8 * w[1])

    assert activations() == pytest.approx(rises(rates, start, 150, 0), rel=1e-3)


@pytest.mark.parametrize("reaction", REACTIONS)
def test_a_turing_pattern_grows_from_a_small_seed(reaction):
    length, cells = math.pi / 0.84, 100
    case = {
        "mesh": {"box": [[0], [length]]},
        "fields": {
            "u": {"diffusion": 1, "reaction": "2 - 4*u + u^2*v", "initial": "2 + 1e-6*cos(0.84*x)"},
            "v": {"diffusion": 10, "reaction": "3*u - u^2*v", "initial": 1.5},
        },
        "time": {"end": 70},
        "output": {"probes": [[length / cells / 2]], "activation": 2.3},
    }
    run(case, {"time.reaction": reaction})
    spread, x = laplacian(cells, length), (np.arange(cells) + 0.5) * length / cells

    def rates(t, w):
        u, v = w.reshape(2, -1)
        return np.r_[spread @ u + 2 - 4 * u + u * u * v, 10 * spread @ v + 3 * u - u * u * v]

    start = np.r_[2 + 1e-6 * np.cos(0.84 * x), np.full(cells, 1.5)]
    assert activations() == pytest.approx(rises(rates, start, 70, 2.3, method="LSODA"), rel=1e-3)


FISHER = {
    "mesh": {"box": [[0], [200]]},
    "fields": {"u": {"diffusion": 1, "reaction": "u*(1 - u)", "initial": "x < 10"}},
    "time": {"end": 80},
    "output": {"probes": [[60], [120]], "activation": 0.5},
}


@pytest.fixture(scope="module")
def fisher_arrivals():
    """Extrapolated from finite volumes, which keep the front's tail positive."""

    def arrivals(size):
        spread, x = laplacian(round(200 / size), 200), np.arange(size / 2, 200, size)
        events = [lambda t, u, place=place: np.interp(place, x, u) - 0.5 for place in (60, 120)]
        options = {"events": events, "rtol": 1e-8, "atol": 1e-40, "first_step": 1e-3, "t_eval": []}
        start = 1.0 * (x < 10)
        return np.ravel(
            solve_ivp(lambda t, u: spread @ u + u * (1 - u), (0, 62), start, **options).t_events
        )

    return (4 * arrivals(0.2) - arrivals(0.4)) / 3


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"mesh.box": [0, 400], "time.end": 140},
        {"mesh.box": [[0, 0], [200, 4]], "output.probes": [[60, 1], [120, 1]]},
    ],
    ids=["short", "long", "strip"],
)
def test_a_front_invades_an_unstable_state(changes, fisher_arrivals):
    u = run(FISHER, changes).state["u"].x.array
    assert activations() == pytest.approx(fisher_arrivals, rel=2e-3)
    assert u.min() > -1e-20 and u.max() < 1 + 1e-6


@pytest.mark.filterwarnings("ignore:the (mesh|run) is")
def test_a_blow_up_that_the_mesh_made_is_named_and_its_remedy_works(fisher_arrivals):
    steep = "(1 - tanh(50*(x - 10)))/2"  # a true jump would be kept within its range
    coarse = {"mesh.cells": 50, "space.degree": 4, "fields.u.initial": steep}
    cause = r"cannot take it below 0\. An overshoot .* space\.degree = 2 and mesh\.refine = 2"
    with pytest.raises(fhn.RunError, match=cause):
        run(FISHER, coarse)
    run(FISHER, coarse | {"space.degree": 2, "mesh.refine": 2})
    assert activations() == pytest.approx(fisher_arrivals, rel=2e-3)


@pytest.mark.parametrize("reaction", REACTIONS)
def test_a_true_blow_up_is_not_stepped_over(reaction):
    with pytest.raises(fhn.RunError, match=r"blew up after t = (1|0\.99).*kinetics run away"):
        run(uniform(2, u=(1, "u^2")), {"time.reaction": reaction})


@pytest.mark.parametrize("time", [{}, {"time.step": 0.05}], ids=["adaptive", "fixed"])
def test_steady_growth_is_no_blow_up(time):
    state = last_state(uniform(60, u=(1, "u")), time)
    assert np.log(state["u"].x.array) == pytest.approx(60, rel=2e-3)


@pytest.mark.parametrize("cells", [{}, {"cell_type": "triangle"}], ids=["diagonal", "consistent"])
def test_a_decay_of_any_stiffness_costs_no_steps(cells):
    """The decay ranges from 1 to a million over the mesh."""
    exact = "(2 + cos(pi*x))*cos(t)"
    source = "-(2 + cos(pi*x))*sin(t) + 0.01*pi^2*cos(pi*x)*cos(t)"
    field = {"diffusion": 0.01, "reaction": f"10^(6*x)*({exact} - u) + {source}", "exact": exact}
    case = {
        "mesh": {"box": [[0, 0], [1, 0.1]], **cells},
        "fields": {"u": field},
        "time": {"end": 5},
    }
    result = run(case)
    assert result.errors["u"] < 1e-4 and result.steps < 250


def test_a_stiff_field_follows_a_slow_one():
    result = run(uniform(4, a=(1, "1e6*(b^2 - a)"), b=(1, "-a")))
    assert result.state["b"].x.array == pytest.approx(1 / 5, rel=1e-3)
    assert result.steps < 300


@pytest.mark.parametrize(("rate", "chosen"), [(200, "diagonal"), (1e5, "implicit")])
def test_a_fast_exchange_keeps_its_slow_decay(rate, chosen):
    result = run(uniform(2, a=(1, f"{rate}*(b - a) - a"), b=(0, f"{rate}*(a - b)")))
    values, vectors = np.linalg.eigh([[-rate - 1, rate], [rate, -rate]])
    assert result.state["a"].x.array == pytest.approx(
        vectors[0] ** 2 @ np.exp(2 * values), rel=2e-3
    )
    assert record("out")["case"]["time"]["reaction"] == chosen


def test_a_field_that_does_not_diffuse_takes_no_solve():
    case = {
        "mesh": {"box": [[0, 0], [10, 2]], "cell_type": "triangle"},
        "model": {"kinetics": "aliev-panfilov", "parameters": {"mu1": "0.2 + x/100"}},
        "fields": {"u": {"diffusion": 1, "initial": "1/(1 + exp(2*(x - 3)))"}},
        "region": [{"where": "x > 5", "parameters": {"a": 0.1}}],
        "time": {"end": 4},
    }
    run(case)
    facts = record("out")
    assert facts["solver"]["solves"] == facts["steps"] + facts["rejected_steps"]


def test_a_jump_in_a_gate_costs_few_steps():
    case = {
        "mesh": {"box": [[0, 0], [30, 30]]},
        "model": {"kinetics": "mitchell-schaeffer"},
        "fields": {"u": {"diffusion": 1, "initial": "1/(1 + exp(hypot(x, y) - 5))"}},
        "time": {"end": 400},
    }
    gate = "(1 + tanh((0.13 - u)/0.1))/2"
    smooth = {"fields.v.reaction": f"{gate}*(1 - v)/120 - (1 - {gate})*v/150"}
    assert run(case).steps < 1.5 * run(case, smooth).steps


def test_a_front_with_a_jump_in_its_own_rate_has_its_exact_speed():
    """McKean's, of speed (1 − 2a)/√(a − a²)."""
    case = {
        "mesh": {"box": [[0], [40]]},
        "fields": {"u": {"diffusion": 1, "reaction": "(u > 0.25) - u", "initial": "x < 5"}},
        "time": {"end": 28},
        "output": {"probes": [[15], [33]], "activation": 0.5},
    }
    assert run(case).steps < 1500
    assert 18 / np.diff(activations()) == pytest.approx(0.5 / math.sqrt(0.1875), rel=2e-3)


@pytest.mark.parametrize("order", [2, 3, 4, 5])
@pytest.mark.parametrize("at", [0.33, 0.4, 0.48])
def test_fixed_steps_place_a_jump_at_its_true_time(at, order):
    case = {
        "mesh": {"box": [[0], [1]], "cells": 1},
        "fields": {
            "a": {"initial": 0, "reaction": 1},
            "b": {"initial": 0, "reaction": f"a > {at}"},
        },
        "time": {"end": 4, "step": 0.05, "method": "bdf", "order": order},
    }
    assert last_state(case)["b"].x.array == pytest.approx(4 - at, abs=1e-7)


def test_a_jump_of_all_nodes_at_once_meets_the_tolerance():
    case = uniform(3, a=(0, "where(t > 1, 1, 0) - a"), b=(0, "a > 0.5"))
    state = last_state(case, {"fields.b.diffusion": 0})
    assert state["b"].x.array == pytest.approx(2 - math.log(2), abs=1e-3)


def test_a_late_pulse_on_a_stiff_field_starts_above_the_rounding_of_the_time():
    case = uniform(1e6 + 2, u=(0, "-1e9*u"))
    case["stimulus"] = [{"where": "all", "start": 1e6, "duration": 5, "amplitude": 1e9}]
    assert last_state(case)["u"].x.array == pytest.approx(1, rel=1e-3)


def test_slivers_hand_the_solves_to_a_matrix():
    """A few cells are 1e5 times thinner than the rest. The exact solution is a decaying cosine."""
    x = np.unique([*np.linspace(0, 1, 201), *(0.3 + 5e-8 * np.arange(1, 3)), 0.6 + 5e-8])
    points = np.array([[a, b, 0] for b in (0, 0.005, 0.01) for a in x])
    corners = (np.arange(len(x) - 1) + len(x) * np.arange(2)[:, None]).ravel()[:, None]
    quadrilaterals = corners + np.array([0, 1, len(x) + 1, len(x)])
    meshio.write_points_cells("slivers.vtu", points, [("quad", quadrilaterals)])
    case = {
        "mesh": {"file": "slivers.vtu"},
        "space": {"degree": 2},
        "fields": {"u": {"diffusion": 1, "reaction": 0, "exact": "exp(-pi^2*t)*cos(pi*x)"}},
        "time": {"end": 0.1},
    }
    assert run(case).errors["u"] < 1e-3 * np.sqrt(0.01 / 2)
    work = record("out")["solver"]
    assert work["iterations"] < 30 * work["solves"]


@pytest.mark.parametrize("backend", ["forms", "kernels"])
def test_the_trapezoidal_start_takes_a_fast_exchange(backend):
    """With ½τk = 20, the step multiplies u − v by (1 − 40)/(1 + 40), and keeps u + v."""
    fields = {"u": {"reaction": "(v - u)*400", "initial": "x"}, "v": {"reaction": "(u - v)*400"}}
    case = {"mesh": {"box": [[0], [1]], "cells": 3}, "fields": fields}
    case["time"] = {"end": 1, "step": 0.1, "method": "bdf", "reaction": "diagonal"}
    changes = {"fields.v.initial": 0, "solver.backend": backend}
    start, first = itertools.islice(fhn.Simulation(fhn.load_case(case, changes)), 2)
    assert first["u"].x.array == pytest.approx(start["u"].x.array / 41, abs=1e-8)
