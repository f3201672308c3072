"""A script changes the state between two steps."""

import re
import warnings

import dolfinx
import numpy as np
import pytest
from support import HELPERS, orders, python

import fhn_dolfinx as fhn

pytestmark = pytest.mark.filterwarnings("ignore::fhn_dolfinx.CaseWarning")


def rotating(time, mesh=None):
    """u + iv turns at the rate 3, and each cosine decays."""
    return {
        "mesh": mesh or {"box": [[0], [np.pi]], "cells": 8},
        "space": {"degree": 7 if mesh is None else 3},
        "fields": {
            "u": {"diffusion": 0.5, "reaction": "-3*v", "initial": "cos(x)"},
            "v": {"diffusion": 0.5, "reaction": "3*u", "initial": 0},
        },
        "time": {"end": 2, **time},
        "solver": {"tolerance": 1e-10},
    }


def coordinates(state):
    return state["u"].function_space.tabulate_dof_coordinates().T


def error_after_a_kick(time):
    simulation, kicked = fhn.Simulation(rotating(time)), None
    for state in simulation:
        if kicked is None and state.t > 1 - 1e-9:
            simulation.set_state(u="u + cos(2*x)")
            kicked = state.t
    x, later = coordinates(state)[0], 2 - kicked
    exact = np.cos(x) * np.exp(-1) * np.cos(6) + np.cos(2 * x) * np.exp(-2 * later) * np.cos(
        3 * later
    )
    assert state.t == 2
    return abs(state["u"].x.array - exact).max()


@pytest.mark.parametrize(
    ("method", "order"), [("stabilised", 2), *(("bdf", order) for order in (1, 2, 3, 4))]
)
@pytest.mark.slow
def test_the_scheme_keeps_its_order(method, order):
    time = {"method": method} | ({"order": order} if method == "bdf" else {})
    errors = [error_after_a_kick(time | {"step": step}) for step in (0.01, 0.005)]
    assert orders(errors)[0] == pytest.approx(order, abs=0.25)


def test_adaptive_steps_keep_their_tolerance():
    assert error_after_a_kick({"tolerance": 1e-7}) < 1e-5


@pytest.mark.slow
def test_a_clamp_after_every_adaptive_step_gets_to_the_end():
    simulation, states = fhn.Simulation(rotating({"max_step": 0.01})), []
    for state in simulation:
        simulation.set_state(u=1)
        states.append(state)
    assert states[-1].t == 2 and len(states) < 600
    np.testing.assert_allclose(states[-1]["v"].x.array, 6, rtol=0.1)


def mean_under_feedback(time):
    """u_t = −m, where the script sets m to u. So u = exp(−t)."""
    fields = {"u": {"reaction": "-m", "initial": 1}, "m": {"reaction": 0, "initial": 1}}
    case = {"accuracy": 0.03, "mesh": {"box": [[0], [1]], "cells": 1}, "fields": fields}
    simulation = fhn.Simulation(case | {"time": {"end": 1, **time}})
    for state in simulation:
        simulation.set_state(m=state["u"])
    return state["u"].x.array.mean()


@pytest.mark.filterwarnings("error:set_state")
def test_feedback_is_warned_of_with_a_step_that_makes_it_right():
    with pytest.warns(fhn.CaseWarning, match="feedback is of first order") as notes:
        mean_under_feedback({})
    [step] = re.findall(r"max_step = ([\d.]+)\.", " ".join(str(note.message) for note in notes))
    assert mean_under_feedback({"max_step": float(step)}) == pytest.approx(np.exp(-1), rel=0.03)


def test_a_few_interventions_are_no_feedback():
    simulation = fhn.Simulation(rotating({"step": 0.02}))
    with warnings.catch_warnings(action="error"):
        for index, _ in enumerate(simulation):
            if index in (0, 1, 30, 60, 90):
                simulation.set_state(u="u + 1")
                simulation.set_state(v=0)


SQUARE = {"box": [[0, 0], [2, 1]], "cells": [6, 3]}


def function_on(mesh, degree):
    function = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, ("Lagrange", degree)))
    function.interpolate(lambda x: x[0] * x[1])
    return function


def own_function(simulation):
    function = dolfinx.fem.Function(simulation.function_space)
    function.interpolate(lambda x: x[0] * x[1])
    return function


@pytest.mark.parametrize(
    "given",
    [
        lambda simulation: "x*y",
        lambda simulation: "u - u + x*y + v",
        lambda simulation: np.outer([0, 2], [0, 1]),
        lambda simulation: lambda x: x[0] * x[1],
        lambda simulation: lambda x, y: x * y,
        own_function,
        lambda simulation: function_on(simulation.mesh, 2),
        lambda simulation: function_on(
            dolfinx.mesh.create_rectangle(simulation.mesh.comm, [[-1, 0], [2, 2]], [5, 5]), 2
        ),
    ],
    ids=["formula", "fields", "array", "callable", "axes", "own", "degree", "mesh"],
)
def test_every_kind_of_value(given):
    simulation = fhn.Simulation(rotating({"step": 0.1}, SQUARE))
    simulation.set_state(u=given(simulation))
    state = next(iter(simulation))
    x, y, _ = coordinates(state)
    np.testing.assert_allclose(state["u"].x.array, x * y, atol=1e-7)
    assert not state["v"].x.array.any()


def test_a_write_into_a_state_counts_once_it_is_handed_back():
    simulation = fhn.Simulation(rotating({"step": 0.1}, SQUARE | {"periodic": ["y"]}))
    state = next(iter(simulation))
    state["v"].x.array[:] = coordinates(state)[0] ** 2
    assert not next(iter(simulation))["v"].x.array.any()
    simulation.set_state(v=state["v"])
    np.testing.assert_allclose(next(iter(simulation))["v"].x.array, coordinates(state)[0] ** 2)


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"w": 1}, 'no field "w"'),
        ({"v": 1, "u": "log(-1 - x)"}, "u"),
        ({"u": np.full((3, 3), np.nan)}, "NaN"),
        ({"u": np.ones((3, 3, 3))}, "shape"),
        ({"u": lambda x: x[:2]}, "shape"),
        ({"u": None}, "give a formula"),
    ],
)
def test_a_bad_value_changes_nothing(fields, message):
    simulation = fhn.Simulation(rotating({"step": 0.1}, SQUARE))
    with pytest.raises(fhn.InputError, match=f"set_state.*{message}"):
        simulation.set_state(**fields)
    assert not next(iter(simulation))["v"].x.array.any()


@pytest.mark.mpi
def test_on_two_ranks():
    script = (
        f"import sys; sys.path += [{str(HELPERS)!r}, {__file__.rpartition('/')[0]!r}]\n"
        "import fhn_dolfinx as fhn; fhn.Simulation\n"
        "import test_set_state as tests\n"
        "tests.test_adaptive_steps_keep_their_tolerance()\n"
        "tests.test_every_kind_of_value(tests.own_function)\n"
        "tests.test_every_kind_of_value(lambda simulation: tests.function_on(simulation.mesh, 2))\n"
        "print('passed')"
    )
    assert python("-c", script, ranks=2).count("passed") == 2
