"""Opposite faces that count as one."""

import itertools

import meshio
import numpy as np
import pytest
from cases import drifting_tips
from scipy.integrate import solve_ivp
from scipy.spatial import Delaunay
from support import assert_same_results, last_state, orders, run, series, table

import fhn_dolfinx as fhn

pytestmark = pytest.mark.filterwarnings("ignore::fhn_dolfinx.CaseWarning")
WAVY = ("sin(2*pi*x + 1)", "cos(2*pi*y + 2)", "sin(2*pi*z + 3)")
SHAPES = {"interval": 1, "triangle": 2, "quadrilateral": 2, "tetrahedron": 3, "hexahedron": 3}


def wavy(mesh, dimension, degree):
    """It has a slope across every face, and is linear in time, so the steps make no error."""
    return {
        "mesh": {"periodic": list("xyz"[:dimension]), **mesh},
        "space": {"degree": degree},
        "model": {"manufactured": True},
        "fields": {
            "u": {
                "diffusion": 0.5,
                "reaction": "-u",
                "exact": "*".join(["(1 + t)", *WAVY[:dimension]]),
            }
        },
        "time": {"end": 0.05, "step": 0.025, "method": "bdf", "order": 1, "reaction": "implicit"},
        "solver": {"tolerance": 1e-9},
    }


def unit_box(shape, cells):
    return {"box": [[0] * SHAPES[shape], [1] * SHAPES[shape]], "cells": cells, "cell_type": shape}


@pytest.mark.parametrize(
    ("shape", "degree"),
    [
        pytest.param(shape, m, marks=[] if m == 3 and size == 2 else [pytest.mark.slow])
        for (shape, size), m in itertools.product(SHAPES.items(), (1, 2, 3, 4))
    ],
)
def test_order_in_space(shape, degree):
    size = SHAPES[shape]
    coarse = {1: 12, 2: 6, 3: 4, 4: 3}[degree] if size == 3 else 16
    errors = [run(wavy(unit_box(shape, n), size, degree)).errors["u"] for n in (coarse, 2 * coarse)]
    assert orders(errors)[0] == pytest.approx(degree + 1, abs=0.3)


def scattered(path, dimension, shift=0.0):
    """Inner nodes at random, in shuffled order. Only the faces are regular."""
    rng, line = np.random.default_rng(1), np.linspace(0, 1, 7)
    points = np.array(list(itertools.product(line, repeat=dimension)))
    is_inner = ((points > 0) & (points < 1)).all(axis=1)
    points[is_inner] += rng.uniform(-0.04, 0.04, points[is_inner].shape)
    points[(points[:, 0] == 1) & (points[:, 1] == 0.5), 1] += shift
    points = rng.permutation(points)
    cells = [("triangle", Delaunay(points).simplices)]
    meshio.write_points_cells(path, np.column_stack([points, 0 * points[:, 0]]), cells)
    return path


def test_a_mesh_file_and_its_refinement():
    path = scattered("square.vtu", 2)
    errors = [run(wavy({"file": path, "refine": n}, 2, 3)).errors["u"] for n in (1, 2)]
    assert orders(errors)[0] == pytest.approx(4, abs=0.3)


def test_faces_that_do_not_match_are_refused():
    with pytest.raises(fhn.InputError, match=r"x = 0 and x = 1 do not match.*\(0, 0\.4167\)"):
        run(wavy({"file": scattered("square.vtu", 2, shift=0.02)}, 2, 1))


@pytest.mark.parametrize("shape", ["triangle", "quadrilateral", "tetrahedron"])
@pytest.mark.slow
def test_one_cell_across_is_a_line(shape):
    size, exact = SHAPES[shape], {"fields.u.exact": f"(1 + t)*{WAVY[0]}"}
    case = wavy(unit_box(shape, [16, 1, 1][:size]), size, 4)
    assert run(case, exact).errors["u"] < 1e-6


RING, LAPS = 20.0, 10
PULSE = {"u": "0.9*exp(-(x - 10)^2)", "v": "0.7*exp(-(x - 7.5)^2/2)"}


def passages_on_a_ring():
    """Barkley's pulse at x = 15, by Fourier modes and a Runge–Kutta method of order 8."""
    x = np.arange(256) * RING / 256
    squares = (2 * np.pi * np.fft.rfftfreq(256, RING / 256)) ** 2

    def slopes(t, state):
        u, v = state.reshape(2, -1)
        diffused = np.fft.irfft(-squares * np.fft.rfft(u))
        return np.r_[diffused + 50 * u * (1 - u) * (u - (v + 0.02) / 0.75), u - v]

    def passing(t, state):
        return state[192] - 0.5

    passing.direction = 1
    start = np.r_[0.9 * np.exp(-((x - 10) ** 2)), 0.7 * np.exp(-((x - 7.5) ** 2) / 2)]
    solution = solve_ivp(
        slopes, (0, 50), start, "DOP853", [], events=passing, rtol=1e-8, atol=1e-10
    )
    return solution.t_events[0]


@pytest.mark.slow
def test_a_pulse_goes_round_a_strip_ten_times():
    case = {
        "mesh": {"box": [[0, 0], [RING, 1]], "periodic": ["x"]},
        "model": {"kinetics": "barkley"},
        "fields": {"u": {"diffusion": 1, "initial": PULSE["u"]}, "v": {"initial": PULSE["v"]}},
        "time": {"end": 50},
        "output": {"activation": 0.5, "probes": [[15, 0.3], [15 - RING, 0.3]]},
    }
    run(case)
    beats, expected = table("out/activations.csv"), passages_on_a_ring()
    times, beyond = (beats["activation"][beats["probe"] == probe] for probe in (0, 1))
    assert len(times) == len(expected) > LAPS
    np.testing.assert_allclose(np.diff(times), np.diff(expected), rtol=1e-3)
    np.testing.assert_allclose(beyond, times)

    lap = series("out/maps.vtkhdf")[1][5]
    near_seam = abs(lap.points[:, 0] - RING / 2) > 8
    speeds = lap["velocity"][near_seam & (abs(lap.points[:, 0] - 10) > 1)]
    np.testing.assert_allclose(speeds, RING / np.diff(expected)[5], rtol=0.03)


def test_a_turing_pattern_grows_at_the_rate_of_its_dispersion_relation():
    """Schnakenberg's kinetics. The mode has a slope at the seams, so no wall could hold it."""
    a, b, ratio, side = 0.1, 0.9, 40, 24
    u, v, squared = a + b, b / (a + b) ** 2, (2 * np.pi / side) ** 2 * (2**2 + 1**2)
    matrix = [[2 * u * v - 1 - squared, u * u], [-2 * u * v, -u * u - ratio * squared]]
    case = {
        "mesh": {"box": [[0, 0], [side, side]], "periodic": ["x", "y"]},
        "fields": {
            "u": {
                "diffusion": 1,
                "reaction": f"{a} - u + u^2*v",
                "initial": f"{u} + 1e-6*sin(2*pi*(2*x + y)/{side})",
            },
            "v": {"diffusion": ratio, "reaction": f"{b} - u^2*v", "initial": v},
        },
        "time": {"end": 20},
        "output": {"probes": [[side / 8, 0]], "probe_every": 5},
    }
    run(case)
    sizes = table("out/probes.csv")["u"] - u
    rate = np.log(sizes[-1] / sizes[1]) / 15
    assert rate == pytest.approx(np.linalg.eigvals(matrix).max(), rel=5e-3)


def test_tips_keep_their_numbers_across_the_seam_and_a_restart():
    run(drifting_tips(1.2), out="whole")
    tips = table("whole/tips.csv")
    assert np.bincount(tips["tip"].astype(int)).tolist() == [25] * 4
    for number in range(4):
        own = tips[tips["tip"] == number]
        assert abs((own["x"] - own["x"][0] - own["t"] + 0.5) % 1 - 0.5).max() < 1e-3
    for end in (0.45, 1.2):
        run(drifting_tips(end), restart=True)
    assert_same_results("out", "whole", 1e-8)
    with pytest.raises(fhn.InputError, match=r"mesh\.periodic"):
        run(drifting_tips(2), {"mesh.periodic": ["x"]}, restart=True)


def test_a_state_has_both_sides_of_the_seam():
    u = last_state(wavy(unit_box("triangle", 8), 2, 4))["u"]
    x, y, _ = u.function_space.tabulate_dof_coordinates().T
    assert len(x) == 33**2
    exact = 1.05 * np.sin(2 * np.pi * x + 1) * np.cos(2 * np.pi * y + 2)
    np.testing.assert_allclose(u.x.array, exact, atol=1e-3)


def test_a_joined_face_is_no_boundary():
    case = wavy(unit_box("triangle", 4), 2, 2) | {"boundary": [{"value": {"u": 0}}]}
    with pytest.raises(fhn.InputError, match="Periodic faces are no boundary"):
        run(case)
