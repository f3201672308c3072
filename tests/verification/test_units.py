"""Rescaling a field, the length or the time rescales the answer, and changes nothing else."""

import functools
import math

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from support import last_state, mostly_slow, run, table

import fhn_dolfinx as fhn

pytestmark = pytest.mark.filterwarnings("ignore:the (mesh|run) is")
BDF4 = {"time.step": 0.5, "time.method": "bdf", "time.order": 4}
SCHEMES = {
    "no settings": (1, {}),
    "triangles": (2, {"mesh.cell_type": "triangle", "accuracy": 0.01}),
    "implicit": (1, {"time.reaction": "implicit", "mesh.cells": 20}),
    "assembled": (1, {"time.reaction": "implicit", "solver.petsc": {"pc_type": "lu"}}),
    "stabilised": (1, {"time.step": 0.25}),
    "cholesky": (3, BDF4 | {"mesh.cells": [6, 1, 1], "solver.petsc": {"pc_type": "cholesky"}}),
}


def scaled_case(dimension, u, v, length, time):
    """A pulse from a rest that must be searched for, with every kind of boundary condition."""
    return {
        "mesh": {"box": [[0] * dimension, [x * length for x in (30, 4, 4)[:dimension]]]},
        "model": {"parameters": {"U": u, "V": v, "L": length, "S": time}},
        "fields": {
            "u": {"diffusion": "L^2/S", "reaction": "(u*(1 - u/U)*(u/U - 0.1) - v*U/V)/S"},
            "v": {"reaction": "0.01*(0.5*u*V/U - v + 0.01*V)/S"},
            "w": {"diffusion": "L^2/S", "reaction": "(u^2/U - w*U/V)*V/U/S", "initial": 0},
        },
        "boundary": [
            {"where": "x < 1e-3*L", "flux": {"u": "0.01*U*L/S"}, "robin": {"u": "0.1/L"}},
            {"where": "x > 29.999*L", "value": {"w": "0.1*V*t/(t + S)"}},
        ],
        "stimulus": [{"where": "x < 5.3*L", "duration": 2 * time, "amplitude": "0.4*U/S"}],
        "time": {"end": 12 * time},
    }


@functools.cache
def in_plain_numbers(scheme, u, v, length, time):
    dimension, changes = SCHEMES[scheme]
    changes = changes | (
        {"time.step": changes["time.step"] * time} if "time.step" in changes else {}
    )
    simulation = fhn.Simulation(fhn.load_case(scaled_case(dimension, u, v, length, time), changes))
    states = list(simulation)
    values = [states[-1][name].x.array / unit for name, unit in zip("uvw", (u, v, v), strict=True)]
    return (
        simulation.case.mesh.cells,
        np.array([state.t for state in states]) / time,
        np.array(values),
    )


# Other factors round, and then single precision may tip the choice of a step.
units = st.integers(-15, 30).map(lambda exponent: 4.0**exponent)
SMALL, LARGE = 4.0**-15, 4.0**30


@pytest.mark.parametrize("scheme", mostly_slow(SCHEMES, "no settings", "stabilised"))
@settings(max_examples=4)
@example(SMALL, LARGE, LARGE, SMALL)
@example(LARGE, SMALL, SMALL, LARGE)
@given(units, units, units, units)
def test_rescaling_changes_nothing_else(scheme, u, v, length, time):
    cells, times, values = in_plain_numbers(scheme, 1, 1, 1, 1)
    assert values[0].max() > 0.5
    scaled_cells, scaled_times, scaled_values = in_plain_numbers(scheme, u, v, length, time)
    assert scaled_cells == cells
    assert scaled_times == pytest.approx(times, rel=1e-6)
    assert scaled_values == pytest.approx(values, abs=1e-6)


@pytest.mark.parametrize("scheme", SCHEMES)
def test_units_that_round_change_the_result_by_far_less_than_its_error(scheme):
    cells, times, values = in_plain_numbers(scheme, 1, 1, 1, 1)
    scaled_cells, scaled_times, scaled_values = in_plain_numbers(scheme, 1e18, 3e-9, 1e-9, 7e17)
    assert scaled_cells == cells and len(scaled_times) == pytest.approx(len(times), rel=0.05)
    assert scaled_values == pytest.approx(values, abs=1e-4)


@pytest.mark.parametrize("unit", [1e-6, 1e9])
def test_a_front_in_other_units_arrives_on_time(unit):
    case = {
        "mesh": {"box": [[0], [60]], "cells": 60},
        "fields": {
            "c": {
                "diffusion": 1,
                "reaction": f"c*(1 - c/{unit})*(c/{unit} - 0.1)",
                "initial": f"{unit}/(1 + exp((x - 15)/sqrt(2)))",
            }
        },
        "time": {"end": 50},
        "output": {"probes": [[35]], "activation": unit / 2},
    }
    run(case)
    assert table("out/activations.csv")["activation"] == pytest.approx([20 / 0.32**0.5], rel=1e-3)


@pytest.mark.parametrize("time", [{}, {"step": 1e-4}], ids=["adaptive", "fixed"])
def test_a_large_inflow_is_no_blow_up(time):
    case = {
        "mesh": {"box": [[0], [1]], "cells": 40},
        "fields": {"c": {"diffusion": 1, "reaction": 0, "initial": 0}},
        "boundary": [{"where": "x == 0", "flux": {"c": 1e12}}],
        "time": {"end": 0.01, **time},
    }
    assert last_state(case)["c"].x.array.max() == pytest.approx(2e11 / math.sqrt(math.pi), rel=1e-3)


@pytest.mark.parametrize("options", [{}, {"ksp_type": "preonly", "pc_type": "lu"}])
def test_micrometres_in_si_units_have_no_zero_pivot(options):
    case = {
        "mesh": {"box": [[0] * 3, [1e-5] * 3], "cells": 2},
        "space": {"degree": 2},
        "fields": {"u": {"diffusion": 1e-10, "reaction": 0, "initial": 0}},
        "boundary": [{"where": ["x < 1e-9", "x > 0.9999e-5"], "value": {"u": "x < 5e-6"}}],
        "time": {"end": 1000},
        "solver": {"petsc": options},
    }
    u = last_state(case)["u"]
    assert u.x.array == pytest.approx(
        1 - u.function_space.tabulate_dof_coordinates()[:, 0] / 1e-5, abs=1e-8
    )


def test_a_tip_is_found_in_small_units():
    fields = {
        "u": {"reaction": 0, "initial": "1e-15*x"},
        "v": {"reaction": 0, "initial": "1e-15*y"},
    }
    case = {
        "mesh": {"box": [[0, 0], [1, 1]], "cells": 2},
        "fields": fields,
        "time": {"end": 1},
        "output": {"tips": {"u": 3e-16, "v": 6e-16}, "every": 1},
    }
    run(case)
    assert table("out/tips.csv")[["x", "y"]].tolist() == [pytest.approx((0.3, 0.6))] * 2
