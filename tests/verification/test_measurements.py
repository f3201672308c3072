"""Probes, fields, activation, tips and the pseudo-ECG."""

from mpi4py import MPI

import dolfinx
import meshio
import numpy as np
import pytest
import pyvista
from scipy.integrate import dblquad, solve_ivp
from support import MESHES, ROOT, python, run, series, table

import fhn_dolfinx as fhn

SPEED = 2**0.5 * 0.4


def still(mesh, degree=4, **initial):
    fields = {name: {"reaction": 0, "initial": formula} for name, formula in initial.items()}
    return {
        "mesh": mesh,
        "space": {"degree": degree},
        "fields": fields,
        "time": {"end": 1, "step": 0.5},
    }


@pytest.mark.parametrize("degree", [1, 2, 3, 5])
@pytest.mark.parametrize(
    ("shape", "dimension"),
    [("interval", 1), ("triangle", 2), ("quadrilateral", 2), ("tetrahedron", 3), ("hexahedron", 3)],
)
def test_pyvista_finds_the_right_values_inside_cells(shape, dimension, degree):
    mesh = {"box": [[0] * dimension, [1] * dimension], "cells": 2, "cell_type": shape}
    case = still(mesh, degree, u=f"((x + 2*y + 3*z)/6)^{degree}", v=0)
    run(case, {"fields.v.source": 1, "output.every": 0.4})
    times, (_, _, grid, _) = series("out/fields.vtkhdf")
    assert times == [0, 0.4, 0.8, 1]
    for number in range(grid.n_cells):
        cell, weights, x = (
            grid.GetCell(number),
            [0.0] * grid.GetCell(number).GetNumberOfPoints(),
            [0.0] * 3,
        )
        cell.EvaluateLocation(pyvista._vtk.reference(0), [0.21, 0.13, 0.37], x, weights)
        nodes = [cell.GetPointId(i) for i in range(len(weights))]
        assert grid["u"][nodes] @ weights == pytest.approx(
            (np.dot(x, [1, 2, 3]) / 6) ** degree, abs=1e-9
        )
    assert grid["v"] == pytest.approx(0.8)


def test_output_never_changes_the_steps():
    plain = run("front", {"time.tolerance": 1e-6})
    busy = run("front", {"time.tolerance": 1e-6, "output.every": 0.123, "output.probe_every": 0.7})
    assert np.array_equal(plain.state["u"].x.array, busy.state["u"].x.array)
    rows = table("out/probes.csv")
    assert list(np.unique(rows["t"])) == pytest.approx([*np.arange(0, 30, 0.7), 30])
    assert rows["u"] == pytest.approx(
        1 / (1 + np.exp((rows["x"] - 20 - SPEED * rows["t"]) / 2**0.5)), abs=1e-4
    )


def test_probes_snap_to_curved_boundaries_and_surfaces():
    angles = np.linspace(0, 6, 40)
    ring = np.column_stack([np.cos(angles), np.sin(angles), 0 * angles])
    for name, points in (("disk_with_hole", 1.002 * ring), ("sphere", 0.99 * ring[:, [0, 2, 1]])):
        run(still({"file": MESHES / f"{name}.msh"}, 2, u="x"), {"output.probes": points})
        assert table("out/probes.csv")["u"][:40] == pytest.approx(ring[:, 0], abs=1e-3)
    with pytest.raises(fhn.InputError, match="outside the mesh"):
        run(still({"file": MESHES / "disk_with_hole.msh"}, u="x"), {"output.probes": [[0, 0]]})


@pytest.mark.parametrize("time", [{}, {"time.tolerance": 1e-6}])
def test_activation_of_the_exact_front_with_one_frame(time):
    run("front", {"output.every": 30, **time})
    rows = table("out/activations.csv")
    assert rows["activation"] == pytest.approx(np.array([5, 10, 15]) / SPEED, abs=1e-3)
    assert np.isnan(rows["recovery"]).all()
    maps = pyvista.read("out/maps.vtkhdf")
    x = maps.points[:, 0]
    crossed = (x > 21) & (x < 36)
    assert maps["activation"][crossed] == pytest.approx((x[crossed] - 20) / SPEED, abs=1e-3)
    assert maps["velocity"][crossed] == pytest.approx(SPEED, rel=5e-3)
    assert np.isnan(maps["activation"][x > 38]).all()


def test_every_beat_is_timed():
    def rates(t, w):
        return w[0] - w[0] ** 3 / 3 - w[1] + 0.5, 0.08 * (w[0] + 0.7 - 0.8 * w[1])

    crossings = solve_ivp(
        rates, (0, 110), [-1, -0.5], events=lambda t, w: w[0], rtol=1e-11, atol=1e-12
    ).t_events[0]
    case = {
        "mesh": {"box": [[0], [1]], "cells": 2},
        "model": {"kinetics": "fitzhugh", "parameters": {"current": 0.5}},
        "fields": {"u": {"initial": -1}, "v": {"initial": -0.5}},
        "time": {"end": 110, "tolerance": 1e-8},
        "output": {"probes": [[0.3]], "activation": 0},
    }
    run(case)
    rows = table("out/activations.csv")
    assert list(rows["beat"]) == [0, 1, 2]
    assert np.column_stack([rows["activation"], rows["recovery"]]).ravel() == pytest.approx(
        crossings, abs=1e-3
    )
    grid = series("out/maps.vtkhdf")[1][1]
    assert grid["duration"] == pytest.approx(crossings[3] - crossings[2], abs=1e-3)


def test_tips_are_located_charged_and_linked():
    """Two tips at x = 0.5 ± 0.25, on cell edges, which move along y."""
    case = still({"box": [[0, 0], [1, 1]], "cells": 4}, u="(x - 0.5)^2", v="y")
    run(
        case,
        {"fields.v.source": -0.3, "output.tips": {"u": 0.0625, "v": 0.25}, "output.every": 0.25},
    )
    rows = table("out/tips.csv")
    assert list(rows["tip"]) == [0, 1] * 5
    assert rows["x"] == pytest.approx(0.5 + 0.25 * rows["charge"])
    assert rows["y"] == pytest.approx(0.25 + 0.3 * rows["t"])


def test_tips_on_a_surface_whose_cells_face_both_ways():
    sphere = meshio.read(MESHES / "sphere.msh")
    cells = sphere.get_cells_type("triangle6")
    turned = np.random.default_rng(0).random(len(cells)) < 0.7
    cells[turned] = cells[turned][:, [0, 2, 1, 5, 4, 3]]
    meshio.write_points_cells("sphere.vtu", sphere.points, [("triangle6", cells)])
    run(still({"file": "sphere.vtu"}, 2, u="x", v="y"), {"output.tips": {"u": 0.6, "v": 0}})
    rows = table("out/tips.csv")
    assert len(rows) == 2 * 51
    assert rows["z"] == pytest.approx(0.8 * rows["charge"], abs=2e-3)


@pytest.mark.slow
def test_tip_of_the_spiral_matches_the_spectral_solver():
    from scipy.interpolate import RectBivariateSpline
    from scipy.optimize import fsolve

    script = (
        "import sys, numpy; sys.path.insert(0, sys.argv[1]); import spectral, problems;"
        "numpy.save('fields', spectral.evolve(problems.PROBLEMS['spiral'], 200, 0.8)[:2])"
    )
    python("-c", script, ROOT / "benchmarks" / "solvers")
    axis = (np.arange(200) + 0.5) / 80
    u, v = (RectBivariateSpline(axis, axis, values) for values in np.load("fields.npy"))
    changes = {"output.tips": {"u": 0.5, "v": 0.05}}
    run(ROOT / "benchmarks" / "cases" / "quadrilaterals-1e-3.toml", changes)
    last = table("out/tips.csv")[-1]
    tip = fsolve(lambda x: [u.ev(*x) - 0.5, v.ev(*x) - 0.05], [1.45, 1.25])
    assert last["t"] == 400
    assert np.hypot(last["x"] - tip[0], last["y"] - tip[1]) < 0.005


def test_pseudo_ecg_matches_an_independent_quadrature():
    def integrand(y, x):  # D grad u · (x − p)/|x − p|³, with u = x² y and fibres along x
        return (0.2 * 2 * x * y * (x - 0.3) + 0.1 * x * x * (y - 1.2)) / np.linalg.norm(
            [x - 0.3, y - 1.2, 0.4]
        ) ** 3

    case = still({"file": MESHES / "square.msh", "fibres": [1, 0]}, u="x^2*y")
    run(
        case,
        {
            "fields.u.diffusion": {"along": 0.2, "across": 0.1},
            "output.electrodes": [[0.3, 1.2, 0.4]],
        },
    )
    assert table("out/ecg.csv")["potential"][0] == pytest.approx(
        dblquad(integrand, 0, 1, 0, 1)[0], rel=1e-7
    )


def test_states_are_the_users_to_keep_on_their_own_mesh():
    mesh = dolfinx.mesh.create_unit_square(MPI.COMM_SELF, 3, 3)
    case = {"fields": {"u": {"reaction": 1, "initial": 0}}, "time": {"end": 1, "step": 0.25}}
    states = list(fhn.Simulation(case, mesh=mesh))
    assert [state.t for state in states] == [0, 0.25, 0.5, 0.75, 1]
    assert all(state["u"].x.array == pytest.approx(state.t) for state in states)
    assert states[0]["u"].function_space.mesh is mesh
