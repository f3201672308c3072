"""Orders of convergence, the prototype's values, and the published scheme's limit."""

import re

import numpy as np
import pytest
from support import MESHES, ROOT, orders, run

import fhn_dolfinx as fhn

STABILISED = {"time.method": "stabilised"}
BDF2 = {"time.method": "bdf", "time.reaction": "implicit"}


@pytest.mark.parametrize(
    ("case", "scheme", "intervals", "u", "v"),
    [
        ("example1", STABILISED, 26, 1.03e-3, 6.46e-4),
        ("example1", STABILISED, 51, 2.90e-4, 1.80e-4),
        ("example1", BDF2, 13, 8.62e-4, 3.87e-3),
        ("example1", BDF2, 26, 2.06e-4, 9.99e-4),
        ("example1", BDF2, 51, 5.32e-5, 2.64e-4),
        ("example2", STABILISED, 26, 3.43e-3, 4.46e-2),
        ("example2", STABILISED, 51, 1.27e-3, 2.10e-2),
        ("example2", BDF2, 26, 6.98e-4, 2.46e-3),
        ("example2", BDF2, 51, 2.04e-4, 9.49e-4),
    ],
)
@pytest.mark.slow
def test_values_of_an_independent_prototype(case, scheme, intervals, u, v):
    errors = run(case, {**scheme, "time.intervals": intervals, "output.every": 2}).errors
    assert errors == pytest.approx({"u": u, "v": v}, rel=0.25)


def polynomial_in_space(time):
    """No error in space, and Dirichlet values that move."""
    return {
        "mesh": {"box": [[0], [1]], "cells": 2},
        "space": {"degree": 2},
        "model": {"manufactured": True, "parameters": {"epsilon": 1}},
        "fields": {
            "u": {"diffusion": 0.02, "exact": "(1 + x^2)*sin(3*t + 1)/2"},
            "v": {"exact": "x*cos(2*t)"},
        },
        "boundary": [{"value": {"u": "(1 + x^2)*sin(3*t + 1)/2"}}],
        "time": {"end": 1, **time},
    }


@pytest.mark.parametrize("grid", ["step", "intervals"])
@pytest.mark.parametrize(
    ("method", "order", "reaction"),
    [
        ("leapfrog", 2, "explicit"),
        ("stabilised", 2, "explicit"),
        ("stabilised", 2, "implicit"),
        *(
            ("bdf", k, reaction)
            for k in range(1, 6)
            for reaction in ("explicit", "diagonal", "implicit")
        ),
    ],
)
@pytest.mark.slow
def test_order_in_time(method, order, reaction, grid):
    time = {"method": method, "reaction": reaction} | ({"order": order} if method == "bdf" else {})
    # At order 5, the largest error moves from one of its peaks to another, so take a wider span.
    errors = [
        run(polynomial_in_space(time | {grid: n if grid == "intervals" else 0.5 / n})).errors["u"]
        for n in ((60, 120) if order < 5 else (15, 30, 60, 120))
    ]
    assert orders(errors).mean() == pytest.approx(order, abs=0.1 if order <= 2 else 0.2)
    assert errors[-1] < 3 * (3 / 240) ** order


@pytest.mark.parametrize("degree", [1, 2, 3, 4])
@pytest.mark.parametrize(
    ("mesh", "space"),
    [
        ({"file": MESHES / "square.msh"}, {}),
        ({"file": MESHES / "square.msh"}, {"gradient_penalty": 0.1}),
        ({"file": MESHES / "square.msh"}, {"reaction": "nodal"}),
        ({"file": MESHES / "cube.msh"}, {}),
        (
            {"box": [[0, 0], [1, 1]], "cells": 4, "cell_type": "quadrilateral"},
            {"collocation": "lobatto"},
        ),
    ],
    ids=["triangles", "penalty", "nodal", "tetrahedra", "lobatto"],
)
@pytest.mark.slow
def test_order_in_space(mesh, space, degree):
    exact = "(1 + t)*sin(2*x + y + 0.5)*cos(y - 1.5*z)"
    case = {
        "mesh": mesh,
        "space": {"degree": degree, **space},
        "model": {"manufactured": True},
        "fields": {
            "u": {"diffusion": "1 + x", "exact": exact},
            "v": {"exact": "t*cos(x + y)"},
        },
        "boundary": [{"value": {"u": exact}}],
        "time": {"end": 0.2, "step": 0.05, "method": "bdf"},
        "output": {"every": 1},
    }
    levels = (2, 3) if degree == 1 else (1, 2)
    errors = [run(case, {"mesh.refine": n}).errors["u"] for n in levels]
    assert orders(errors) == pytest.approx(degree + 1, abs=0.2)


@pytest.mark.parametrize(
    ("case", "changes"),
    [
        ("example1", {"mesh.cells": 8, "space.degree": 8}),
        ("example2", {"mesh.cells": 12, "space.degree": 8, "mesh.cell_type": "quadrilateral"}),
        ("front", {"space.degree": 6}),
    ],
)
@pytest.mark.slow
def test_error_falls_with_the_tolerance(case, changes):
    tolerances = 10.0 ** -np.arange(3, 8)
    errors = np.array([run(case, changes | {"time.tolerance": x}).errors["u"] for x in tolerances])
    assert (errors[1:] < errors[:-1]).all()
    assert errors[-1] < errors[0] / 100


@pytest.mark.parametrize(
    ("name", "u", "v"), [("example1", 1.28e-8, 1.35e-8), ("example2", 8.5e-9, 8.1e-9)]
)
@pytest.mark.slow
def test_the_smallest_errors_of_the_paper_are_beaten(name, u, v):
    errors = run(ROOT / "benchmarks" / "cases" / f"{name}-best.toml").errors
    assert errors["u"] < u
    assert errors["v"] < v


def test_damping_keeps_the_order_and_allows_longer_steps():
    time = {"method": "bdf", "order": 4, "damping": 0.5}
    errors = [run(polynomial_in_space(time | {"step": x})).errors["u"] for x in (0.01, 0.005)]
    assert orders(errors) == pytest.approx(4, abs=0.2)
    decay = {
        "mesh": {"box": [[0], [1]], "cells": 1},
        "fields": {"u": {"reaction": "-u", "exact": "exp(-t)"}},
        "time": {"end": 400, "step": 0.8, **time},
    }
    assert run(decay).errors["u"] < 0.1
    with pytest.raises(fhn.RunError, match="blew up"):
        run(decay, {"time.damping": None, "time.reaction": "explicit"})
    assert run(decay, {"time.damping": None}).errors["u"] < 0.1


def one_mode(z, method="leapfrog"):
    """One linear element, on which ±1 is the only mode that decays: λ = 12."""
    return {
        "mesh": {"box": [[0], [1]], "cells": 1},
        "space": {"degree": 1},
        "fields": {"u": {"diffusion": 1, "reaction": 0, "initial": "2*x - 1"}},
        "time": {"end": 40 * z / 12, "step": z / 12, "method": method},
    }


def amplitudes(case):
    return [np.ptp(state["u"].x.array) for state in fhn.Simulation(case)][::2]


@pytest.mark.parametrize("z", [0.9, 1.1])
def test_growth_factor_of_the_published_scheme(z):
    trace, determinant = (2 - 6 * z) / (3 + 2 * z), -1 / (3 + 2 * z)
    *_, before, last = amplitudes(fhn.load_case(one_mode(z), {"time.allow_unstable": True}))
    assert last / before == pytest.approx(max(abs(np.roots([1, -trace, determinant]))), rel=1e-6)


@pytest.mark.parametrize("z", [2, 10, 100])
def test_stabilised_decays_at_any_step(z):
    sizes = amplitudes(one_mode(z, "stabilised"))
    assert max(sizes[-5:]) < max(sizes[:5])


def test_leapfrog_refuses_beyond_its_limit():
    with pytest.raises(fhn.InputError, match=r"λ_max = 12\. .*step is 0\.0833.*stabilised"):
        fhn.Simulation(one_mode(1.01))
    with pytest.raises(fhn.InputError) as refusal:
        run("example1", {"time.method": "leapfrog", "boundary": []})
    eigenvalue = float(re.search(r"λ_max = (\S+)\.", str(refusal.value))[1])
    assert eigenvalue == pytest.approx(4.99e4, rel=2e-3)


def test_adaptive_steps_grow_long_at_rest():
    case = {
        "mesh": {"box": [[0], [0.5]]},
        "fields": {"u": {"diffusion": 1e-4, "initial": "x < 0.1"}},
        "time": {"end": 3000},
    }
    times = np.array([state.t for state in fhn.Simulation(case)])
    assert (times > 1000).sum() < 250


@pytest.mark.slow
def test_iterations_stay_bounded_when_diffusion_dominates():
    for cells in (8, 16, 32, 64):
        changes = {"mesh.cells": cells, "time.step": 0.05, "time.end": 0.5, "output.every": 1}
        simulation = fhn.Simulation(fhn.load_case("example1", changes))
        list(simulation)
        work = simulation._problem.system.convergence
        assert work.iterations <= 30 * work.solves
