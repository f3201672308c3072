"""Fibres, regions and stimuli."""

import meshio
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from support import MESHES, last_state, orders, run, table

import fhn_dolfinx as fhn

STRIP = {
    "mesh": {"box": [[0, 0], [1, 0.05]], "cells": [40, 1]},
    "fields": {"u": {"diffusion": 1e-4}},
    "stimulus": [{"where": "x < 0.1", "duration": 2, "amplitude": 0.5}],
    "time": {"end": 200},
    "output": {"probes": [[0.4, 0.02], [0.7, 0.02]], "activation": 0.5, "every": 200},
}


def test_a_plane_wave_runs_faster_along_the_fibres():
    def transit(fibres):
        changes = {"mesh.fibres": fibres, "fields.u.diffusion": {"along": 1e-4, "across": 0.25e-4}}
        run(STRIP, changes | {"time.end": 320, "space.degree": 6})
        return np.diff(table("out/activations.csv")["activation"])[0]

    assert transit([0, 1]) / transit([1, 0]) == pytest.approx(2, rel=0.01)


def test_a_scar_blocks_a_wave():
    run(STRIP)
    assert list(table("out/activations.csv")["probe"]) == [0, 1]
    run(
        STRIP,
        {
            "region": [
                {"where": "0.5 < x < 0.6", "diffusion": {"u": 0}, "parameters": {"theta3": 1}}
            ]
        },
    )
    assert list(table("out/activations.csv")["probe"]) == [0]


@pytest.mark.filterwarnings("ignore:the mesh is too coarse")
def test_a_scar_without_diffusion_passes_nothing():
    case = {
        "mesh": {"box": [[0], [1]], "cells": 10},
        "fields": {"u": {"diffusion": 1, "reaction": 0, "initial": "x < 0.4"}},
        "region": [{"where": "0.4 < x < 0.6", "diffusion": {"u": 0}}],
        "space": {"collocation": "lobatto"},
        "time": {"end": 1},
        "output": {"probes": [[0.9]]},
    }
    run(case)
    assert np.abs(table("out/probes.csv")["u"]).max() < 1e-12


def test_s1_s2_starts_a_spiral():
    s1 = {"where": "x < 0.1", "duration": 2, "amplitude": 0.5}
    s2 = {"where": "x < 0.6 and y < 0.75", "start": 190, "duration": 2, "amplitude": 0.5}
    case = {
        "mesh": {"box": [[0, 0], [1.5, 1.5]], "cells": 20},
        "space": {"degree": 5},
        "fields": {"u": {"diffusion": 1e-4}},
        "time": {"end": 500, "tolerance": 1e-3},
        "output": {"tips": {"u": 0.5, "v": 0.05}, "every": 100},
    }
    assert run(case, {"stimulus": [s1]}).state["u"].x.array.max() < 0.01
    assert run(case, {"stimulus": [s1, s2]}).state["u"].x.array.max() > 0.8
    assert 500 in table("out/tips.csv")["t"]


SCHEMES = [
    {"step": 1.0, "method": "leapfrog"},
    {"step": 7.0},
    {"intervals": 20},
    *({"step": 7.0, "method": "bdf", "order": order} for order in (1, 2, 5)),
    {"tolerance": 1e-3},
]


@pytest.mark.parametrize("time", SCHEMES, ids=str)
def test_a_short_late_pulse_delivers_its_charge(time):
    case = {
        "mesh": {"box": [[0], [1]], "cells": 4},
        "space": {"degree": 1},
        "fields": {"u": {"diffusion": 1e-3, "reaction": 0}},
        "stimulus": [{"where": "x < 0.25", "start": 500, "duration": 1e-3, "amplitude": 3}],
        "time": {"end": 600, **time},
    }
    u = last_state(case)["u"]
    order = np.argsort(u.function_space.tabulate_dof_coordinates()[:, 0])
    assert np.trapezoid(u.x.array[order], dx=0.25) == pytest.approx(0.25 * 3e-3, rel=1e-6)


@pytest.mark.parametrize(
    ("method", "order"), [("leapfrog", 2), ("stabilised", 2), ("bdf", 2), ("bdf", 4)]
)
def test_order_is_kept_across_pulses(method, order):
    state = [0.0, 0.0]
    for start, end, current in ((0, 1, 0), (1, 2, 0.3), (2, 4, 0), (4, 5, 0.3), (5, 9, 0)):

        def rates(t, w, current=current):
            return w[0] * (1 - w[0]) * (w[0] - 0.1) - w[1] + current, 0.01 * (0.5 * w[0] - w[1])

        state = solve_ivp(rates, (start, end), state, "DOP853", rtol=1e-13, atol=1e-14).y[:, -1]
    case = {
        "mesh": {"box": [[0], [1]], "cells": 1},
        "fields": {"u": {}},
        "stimulus": [
            {"where": "all", "start": 1, "duration": 1, "period": 3, "count": 2, "amplitude": 0.3}
        ],
        "time": {"end": 9, "method": method, **({"order": order} if method == "bdf" else {})},
    }
    errors = [
        abs(last_state(case, {"time.step": x})["u"].x.array[0] - state[0])
        for x in (1 / 64, 1 / 128)
    ]
    assert orders(errors) == pytest.approx(order, abs=0.2)


def test_a_stimulus_on_a_surface_has_the_units_of_one_in_a_volume():
    case = {
        "mesh": {"file": MESHES / "cube.msh", "refine": 2},
        "space": {"degree": 3},
        "fields": {"u": {"reaction": 0}},
        "stimulus": [{"where": "left", "duration": 2, "amplitude": 0.5}],
        "time": {"end": 3, "step": 1},
        "output": {"probes": [[0.01, 0.4, 0.55], [0.9, 0.5, 0.5]]},
    }
    run(case)
    assert table("out/probes.csv")["u"][-2:] == pytest.approx([1, 0], abs=0.1)


def spread(fibres, *, where, tilted=False):
    """A blob after some diffusion, on a square whose file holds these fibres."""
    mesh = meshio.read(MESHES / "square.msh")
    cells = mesh.get_cells_type("triangle")
    count = len(mesh.points if where == "points" else cells)
    vectors = fibres(count)
    data = (
        {"point_data": {"f0": vectors}} if where == "points" else {"cell_data": {"f0": [vectors]}}
    )
    points = mesh.points[:, [0, 2, 1]] if tilted else mesh.points
    meshio.write_points_cells("fibres.vtu", points, [("triangle", cells)], **data)
    blob = {"reaction": 0, "initial": "exp(-9*((x - 0.5)^2 + (y + z - 0.5)^2))"}
    case = {
        "mesh": {"file": "fibres.vtu", "refine": 1},
        "fields": {"u": blob | {"diffusion": {"along": 0.4, "across": 0.1}}},
        "time": {"end": 0.05, "step": 0.01},
        "solver": {"tolerance": 1e-12},
        "output": {
            "probes": [[x, 0, y] if tilted else [x, y] for x, y in ((0.2, 0.3), (0.7, 0.4))]
        },
    }
    run(case)
    return case, table("out/probes.csv")["u"]


@pytest.mark.parametrize("where", ["points", "cells"])
def test_fibres_have_no_sign_or_length(where):
    scales = np.random.default_rng(3).choice([-2.0, -1, 1, 3], (500, 1))
    case, from_array = spread(lambda count: scales[:count] * [0.6, 0.8, 0], where=where)
    run(case, {"mesh.fibres": [3, 4]})
    assert from_array == pytest.approx(table("out/probes.csv")["u"], abs=1e-10)


def test_fibres_are_projected_onto_a_surface():
    flat = spread(lambda count: np.tile([0.6, 0.8, 0], (count, 1)), where="cells")[1]
    tilted = spread(lambda count: np.tile([0.6, 5, 0.8], (count, 1)), where="cells", tilted=True)[1]
    assert tilted == pytest.approx(flat, abs=1e-7)


def test_a_zero_fibre_is_isotropic():
    case, zero = spread(lambda count: np.zeros((count, 3)), where="points")
    run(case, {"fields.u.diffusion": 0.1})
    assert zero == pytest.approx(table("out/probes.csv")["u"], abs=1e-10)


def test_the_gradient_penalty_skips_a_jump_in_diffusion():
    kinked = "where(x < 0.5, 4*x, 1.5 + x)"  # steady, with the same flux on both sides
    case = {
        "mesh": {"box": [[0, 0], [1, 1]], "cells": 4},
        "space": {"degree": 2, "gradient_penalty": 10},
        "fields": {"u": {"diffusion": "where(x < 0.5, 1, 4)", "reaction": 0, "exact": kinked}},
        "boundary": [{"where": ["x == 0", "x == 1"], "value": {"u": kinked}}],
        "time": {"end": 1, "step": 0.25},
    }
    assert run(case).errors["u"] < 1e-9
    assert run(case, {"fields.u.diffusion": 1}).errors["u"] > 0.1


def test_a_mesh_in_the_wrong_units_is_noticed(recwarn):
    case = {
        "mesh": {"file": MESHES / "ventricle.msh"},
        "fields": {"u": {"diffusion": 0.2}},
        "time": {"end": 1},
    }
    fhn.Simulation(case)
    assert not recwarn.list
    with pytest.warns(fhn.CaseWarning, match="too coarse.*micrometres.*mesh.scale"):
        fhn.Simulation(fhn.load_case(case, {"mesh.scale": 1000}))


def test_a_place_may_say_whether_a_tag_means_cells_or_a_surface():
    """Six triangles in a row have the tag 1, and so has their left edge, which two touch."""
    points = [[x, y, 0] for x in range(4) for y in (0, 1)]
    triangles = [[k, k + 1, k + 2] for k in range(6)]
    tags = {"gmsh:physical": [[1], [1] * 6], "gmsh:geometrical": [[1], [1] * 6]}
    mesh = meshio.Mesh(points, [("line", [[0, 1]]), ("triangle", triangles)], cell_data=tags)
    mesh.write("strip.msh", "gmsh22", binary=False)
    case = {
        "mesh": {"file": "strip.msh"},
        "fields": {"u": {"diffusion": 50, "reaction": 0}},
        "stimulus": [{"where": 1, "duration": 1, "amplitude": 1}],
        "time": {"end": 3},
    }
    for where, share in (({"cells": 1}, 1), ({"surface": 1}, 1 / 3)):
        u = last_state(case, {"stimulus[0].where": where})["u"].x.array
        assert u == pytest.approx(share, rel=1e-3)
    with pytest.warns(fhn.CaseWarning, match=r"\{ cells = 1 \} or \{ surface = 1 \}"):
        fhn.Simulation(case)
    with pytest.raises(fhn.InputError, match='no surface "2"'):
        fhn.Simulation(fhn.load_case(case, {"stimulus[0].where": [{"surface": 2}]}))


@pytest.mark.parametrize("where", ["x == 5", "x == 5.3", "x == 4.5 and x > 1"])
def test_a_stimulus_at_a_point_is_refused(where):
    case = {"mesh": {"box": [[0], [10]], "cells": 10}, "space": {"collocation": "lobatto"}}
    case |= {"fields": {"u": {"diffusion": 1}}, "time": {"end": 1}}
    case["stimulus"] = [{"where": where, "duration": 1, "amplitude": 1}]
    with pytest.raises(fhn.InputError, match=r"no volume.*short stretch"):
        fhn.Simulation(case)
    fhn.Simulation(fhn.load_case(case, {"stimulus[0].where": "floor(x) == 5"}))
