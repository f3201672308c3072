"""Cells that follow the tissue, and warnings where they cannot."""

import json
from pathlib import Path

import dolfinx
import numpy as np
import pytest
import ufl
from scipy.integrate import quad
from scipy.special import k0
from support import MESHES, assert_same_results, last_state, mostly_slow, python, record, run, table

import fhn_dolfinx as fhn

pytestmark = pytest.mark.filterwarnings("error::fhn_dolfinx.CaseWarning")


def last_probes(case, changes=None):
    run(case, changes)
    rows = table("out/probes.csv")
    return rows["u"][rows["t"] == rows["t"][-1]]


def amount(state):
    return dolfinx.fem.assemble_scalar(dolfinx.fem.form(state["u"] * ufl.dx))


def planned(case, changes=None):
    return fhn.Simulation(fhn.load_case(case, changes)).case


def cable(changes):
    """Held at 1 and 0 until it is steady."""
    case = {
        "mesh": {"box": [[0], [10]]},
        "fields": {"u": {"diffusion": 1, "reaction": 0, "initial": 0}},
        "boundary": [{"value": {"u": "x < 5"}}],
        "time": {"end": 2000},
        "output": {"probes": [[8]]},
    }
    return fhn.load_case(case, changes)


NOTCH = "abs(x - 6.137) < 1e-4"
BARRIERS = {  # with the resistance that each adds to the cable's
    "formula": ({"fields.u.diffusion": f"where({NOTCH}, 1e-5, 1)"}, 20 - 2e-4),
    "region": ({"region": [{"where": NOTCH, "diffusion": {"u": 1e-5}}]}, 20 - 2e-4),
    "parameter": (
        {"model.parameters.d": f"1 - ({NOTCH})*(1 - 1e-5)", "fields.u.diffusion": "d"},
        20 - 2e-4,
    ),
    "a billionth": ({"fields.u.diffusion": "where(abs(x - 6.137) < 5e-9, 1e-9, 1)"}, 10),
    "bands": ({"fields.u.diffusion": "where(x < 7 and mod(x, 0.5) < 0.01, 0.02, 1)"}, 14 * 0.49),
    "smooth": (
        {"fields.u.diffusion": "1 - 0.999*exp(-((x - 6.137)/0.02)^2)"},
        quad(lambda x: 1 / (1 - 0.999 * np.exp(-((x / 0.02) ** 2))) - 1, -1, 1, points=[0])[0],
    ),
}


@pytest.mark.parametrize("kind", mostly_slow(BARRIERS, "region", "bands", "smooth"))
def test_a_thin_barrier_has_its_resistance(kind):
    changes, resistance = BARRIERS[kind]
    assert last_probes(cable(changes)) == pytest.approx(2 / (10 + resistance), rel=1e-3)


def test_a_boundary_layer_gets_fine_cells_and_the_rest_coarse_ones():
    changes = {
        "mesh.box": [[0], [1e4]],
        "fields.u.reaction": "-4*u",
        "boundary": [{"where": "x < 1e-9", "flux": {"u": 2}}],
        "output.probes": [[0], [0.5], [1]],
    }
    assert last_probes(cable(changes)) == pytest.approx(np.exp([0, -1, -2]), abs=1e-3)
    assert record("out")["unknowns"] < 200


@pytest.mark.parametrize("key", ["reaction", "source"])
def test_a_small_site_of_release_is_not_lost(key):
    site = "50*(abs(x - 40.3) < 0.01)"
    changes = {"mesh.box": [[0], [100]], "boundary": [], "output.probes": [[40.3], [42.3]]}
    changes |= {"fields.u.reaction": "-u", f"fields.u.{key}": site + " - u" * (key == "reaction")}
    exact = 50 * np.array([1 - np.exp(-0.01), np.sinh(0.01) * np.exp(-2)])
    assert last_probes(cable(changes)) == pytest.approx(exact, abs=1e-3 * exact[0])


def sheet(wall, changes=None):
    case = {
        "accuracy": 1e-2,
        "mesh": {"box": [[0, 0], [20, 10]]},
        "fields": {"u": {"diffusion": 1, "reaction": "u*(1 - u)*(u - 0.1)", "initial": "x < 3"}},
        "region": [{"where": wall, "diffusion": {"u": 0}}],
        "time": {"end": 60},
        "output": {"probes": [[5, 9], [14, 5]]},
    }
    return fhn.load_case(case, changes)


OBLIQUE = "abs(x - 8 - 0.6*y) < 0.01"
WALLS = {
    "oblique": (OBLIQUE, {}),
    "a millionth": ("abs(x - 8 - 0.6*y) < 1e-6", {}),
    "through the corners": ("abs(x - 2*y) < 0.02", {"fields.u.initial": "x < 4 and y > 4"}),
    "ring": ("abs(hypot(x - 14, y - 5) - 3) < 0.002", {}),
    "ring in a formula": (
        "all",
        {"region": [], "fields.u.diffusion": "abs(hypot(x - 14, y - 5) - 3) > 0.002"},
    ),
    "wavy": ("abs(x - 10 - sin(y)) < 0.05", {}),
    "square": ("abs(max(abs(x - 14), abs(y - 5)) - 2) < 0.1", {}),
    "triangles": (OBLIQUE, {"mesh.cell_type": "triangle"}),
    "periodic": ("abs(hypot(x - 14, y - 5) - 3) < 0.1", {"mesh.periodic": ["y"]}),
    "slab": (
        "abs(x - 8 - 0.5*y + 0.4*z) < 0.05",
        {"mesh.box": [[0, 0, 0], [20, 10, 4]], "output.probes": [[5, 9, 2], [14, 5, 2]]},
    ),
}


@pytest.mark.parametrize("kind", mostly_slow(WALLS, "oblique", "ring in a formula"))
def test_a_wall_stays_closed(kind):
    before, behind = last_probes(sheet(*WALLS[kind]))
    assert before > 0.99 and abs(behind) < 1e-4


def test_an_oblique_wall_costs_cells_near_it_alone():
    def nodes(regions):
        case = sheet("all", {"mesh.box": [[0, 0], [300, 200]], "region": regions})
        return fhn.Simulation(case).function_space.dofmap.index_map.size_global

    for diffusion in (0, 0.01):
        wall = [{"where": "abs(x - 80 - 0.6*y) < 0.1", "diffusion": {"u": diffusion}}]
        assert nodes(wall) < 1.3 * nodes([])


def test_an_oblique_wall_that_leaks_has_its_resistance():
    """Across it, u falls as much as over 20 elsewhere."""
    s = "(0.8*x - 0.6*y - 5)"
    exact = f"{s} + 19.8*max(0, min(1, {s}/0.2))"
    changes = {
        "accuracy": 1e-3,
        "region": [{"where": f"0 < {s} < 0.2", "diffusion": {"u": 0.01}}],
        "fields.u": {"diffusion": 1, "reaction": 0, "initial": 0},
        "boundary": [{"value": {"u": exact}}],
        "time.end": 1000,
    }
    assert last_probes(sheet("all", changes)) == pytest.approx([-6.4, 3.2 + 19.8], abs=0.02)


SECTOR = "hypot(x - 12, y - 5) < 3 and abs(atan2(y - 5, x - 12)) < 0.6"


@pytest.mark.parametrize(
    ("place", "measure"),
    [
        ("hypot(x - 7.3, y - 4.1) < 2.5", np.pi * 2.5**2),
        pytest.param("(x - 7.3)^2 + (y - 4.1)^2 < 0.01^2", np.pi * 1e-4, marks=pytest.mark.slow),
        pytest.param("abs(x - 9) + abs(y - 5) < 3", 18, marks=pytest.mark.slow),
        pytest.param("mod(x + y, 5) < 1", 40, marks=pytest.mark.slow),
        pytest.param(SECTOR, 9 * 0.6, marks=pytest.mark.slow),
    ],
)
def test_a_region_has_its_true_area(place, measure):
    changes = {
        "model.parameters.rate": 0,
        "region": [{"where": place, "parameters": {"rate": 1}}],
        "fields.u": {"diffusion": 1, "reaction": "rate", "initial": 0},
        "time": {"end": 60, "step": 60},
    }
    assert amount(last_state(sheet("all", changes))) == pytest.approx(60 * measure, rel=3e-4)


@pytest.mark.slow
def test_a_ball_has_its_true_volume():
    changes = {
        "mesh.box": [[0, 0, 0], [10, 10, 10]],
        "region": [],
        "fields.u": {
            "diffusion": 1,
            "reaction": "hypot(x - 5.2, y - 4.6, z - 5) < 3",
            "initial": 0,
        },
        "output.probes": [],
        "time": {"end": 60, "step": 60},
        "space.degree": 2,
    }
    assert amount(last_state(sheet("all", changes))) == pytest.approx(60 * 36 * np.pi, rel=1e-3)


def test_a_narrow_gap_has_its_resistance():
    """By a conformal map, a slit a in a thin wall adds −(2w/π) ln sin(πa/2w) to a strip w wide."""
    changes = {
        "accuracy": 1e-3,
        "fields.u": {"diffusion": 1, "reaction": 0, "initial": "1 - x/20"},
        "boundary": [{"where": "x < 1e-9 or x > 20 - 1e-9", "value": {"u": "x < 1"}}],
        "mesh.box": [[0, 0], [20, 4]],
        "time": {"end": 1e5, "step": 1e4, "method": "bdf", "order": 1},
        "output.probes": [[19, 2]],
    }
    length = 20 - 8 / np.pi * np.log(np.sin(np.pi * 0.05 / 8))
    wall = "abs(x - 10) < 1e-5 and abs(y - 2) > 0.025"
    assert last_probes(sheet(wall, changes)) == pytest.approx(1 / length, rel=2e-3)


@pytest.mark.parametrize("kind", mostly_slow(["flux", "source", "stimulus"], "flux"))
def test_the_current_spreads_truly_from_a_small_patch(kind):
    """A unit current at the edge of a leaky half plane gives K₀(r)/π."""
    speck, amplitude = "hypot(x, y - 5) < 0.005", 2 / (np.pi * 0.005**2)
    changes = {
        "accuracy": 1e-3,
        "region": [],
        "fields.u": {"diffusion": 1, "reaction": "-u", "initial": 0},
        "time": {"end": 60, "step": 10, "method": "bdf", "order": 1},
        "output.probes": [[0.05, 5], [0.5, 5]],
    }
    changes |= {
        "flux": {"boundary": [{"where": "x < 1e-9 and abs(y - 5) < 0.005", "flux": {"u": 100}}]},
        "source": {"fields.u.source": f"{amplitude}*({speck})"},
        "stimulus": {"stimulus": [{"where": speck, "duration": 60, "amplitude": amplitude}]},
    }[kind]
    assert last_probes(sheet("all", changes)) == pytest.approx(k0([0.05, 0.5]) / np.pi, rel=2e-3)


def test_cells_end_on_the_edges_of_a_boundary_patch():
    patch = [{"where": "x < 0.01 and 4.1 < y < 5.5", "value": {"u": 1}}]
    x, y = planned(sheet("all", {"region": [], "boundary": patch})).mesh.grid
    assert {4.1, 5.5} < {*y} and min(np.diff(x)) > 0.05


def test_a_slow_region_gets_fine_cells_and_the_rest_keeps_its_own():
    long = {"mesh.box": [[0], [400]], "output.probes": []}
    plain = planned(sheet("all", long | {"region": []})).mesh.cells[0]
    slow = [{"where": "x > 362.5", "diffusion": {"u": 1 / 16}}]
    [lines] = planned(sheet("all", long | {"region": slow})).mesh.grid
    sizes = np.diff(lines) * plain / 400
    assert sizes[1 : lines.index(362.5)] == pytest.approx(1, rel=0.05)
    assert sizes[lines.index(362.5) :] == pytest.approx(1 / 4, rel=0.1)


@pytest.mark.slow
def test_the_thinnest_field_sets_the_cells():
    """A pulse of Gray and Scott splits twice (Doelman, Kaper and Zegeling 1997)."""
    bump = "sin(pi*x/100)^100"
    fields = {
        "u": {"diffusion": 1, "reaction": "0.01*(1 - u) - u*v^2", "initial": f"1 - {bump}/2"},
        "v": {"diffusion": 0.01, "reaction": "u*v^2 - 0.053*v", "initial": f"{bump}/4"},
    }
    v = last_state({"mesh": {"box": [[0], [100]]}, "fields": fields, "time": {"end": 2000}})["v"]
    along = v.x.array[np.argsort(v.function_space.tabulate_dof_coordinates()[:, 0])]
    assert np.count_nonzero(np.diff(along > 0.5)) == 2 * 4 and along.min() > -1e-3


@pytest.mark.parametrize("as_region", mostly_slow([True, False], True))
def test_a_line_in_a_picture_stays_closed(as_region):
    picture = np.zeros((101, 51))
    picture[50:53] = 1
    changes = {"data": {"scar": picture}}
    changes |= {} if as_region else {"region": [], "fields.u.diffusion": "1 - scar"}
    case = sheet("all").as_dict() | {"region": [{"where": "scar > 0.5", "diffusion": {"u": 0}}]}
    before, behind = last_probes(case, changes)
    assert before > 0.99 and abs(behind) < 0.01


GIVEN = {"mesh.cells": [20, 10], "space.degree": 3, "time.end": 0.1}


@pytest.mark.parametrize(
    ("changes", "key", "x"),
    [
        ({"region[0].where": "abs(x - 10.4 - 0.01*y) < 0.15"}, r"region\[0\].where", "10"),
        ({"region": [], "fields.u.diffusion": "abs(x - 12.05) > 1e-3"}, "u.diffusion", "12.05"),
        (
            {"region": [], "fields.u.reaction": "u*(hypot(x - 6.5, y - 2.1) < 0.01)"},
            "reaction",
            "6",
        ),
        ({"region": [], "fields.u.diffusion": "1 - exp(-1e4*(x - 7.3)^2)"}, "diffusion", "7."),
        (
            {"region": [], "fields.u.diffusion": "(1 + x)*(1 - exp(-1e4*(x - 2.3)^2))"},
            "diffusion",
            "2.",
        ),
        ({"region": [], "fields.u.reaction": "u*(abs(x - 4.5) < 1e-3*(1 + t))"}, "reaction", "4."),
    ],
    ids=["wall", "film", "speck", "dip", "dip on a slope", "growing"],
)
def test_given_cells_that_cannot_hold_a_feature_name_it_and_its_place(changes, key, x):
    with pytest.warns(fhn.CaseWarning, match=rf"{key}: it has a feature at \({x}.*too thin"):
        planned(sheet("all", GIVEN | changes))


@pytest.mark.parametrize("place", ["x + 0.6*y > 11.3", "12 < x < 13", "hypot(x - 12, y - 5) < 3.3"])
def test_a_staircase_or_a_wall_of_whole_cells_is_no_thin_feature(place):
    planned(sheet(place, GIVEN))


@pytest.mark.parametrize("backend", ["kernels", "forms"])
def test_a_parameter_has_only_the_values_that_the_case_gives_it(backend):
    case = {
        "mesh": {"file": MESHES / "square.msh"},
        "space": {"degree": 2},
        "model": {"parameters": {"kind": 0.3}},
        "region": [{"where": "x > 0.5", "parameters": {"kind": 3}}],
        "fields": {
            "u": {"diffusion": 1, "reaction": "abs(kind - 1.6) < 1.2", "initial": 0},
            "v": {"reaction": "kind", "initial": 0},
            "w": {"reaction": "where(kind == 3 or kind == 0.3, 0, 1 + w)", "initial": 0},
        },
        "time": {"end": 1},
        "solver": {"backend": backend},
    }
    state = last_state(case)
    assert np.unique(state["v"].x.array.round(9)).tolist() == [0.3, 3]
    assert not state["u"].x.array.any() and not state["w"].x.array.any()


def test_a_field_that_diffuses_gets_the_mean_of_the_rates_on_an_edge():
    changes = {
        "mesh": {"box": [[0], [10]], "grid": [[0, 1, 3, 3.5, 7, 10]]},
        "space": {"degree": 2, "collocation": "lobatto"},
        "model.parameters.k": 1,
        "region": [{"where": "x > 3", "parameters": {"k": 2}}],
        "fields.u.reaction": "exp(k + 1e-30*u)",
        "fields.u.diffusion": 100,
        "boundary": [],
        "time.end": 1,
        "solver.tolerance": 1e-10,
    }
    assert amount(last_state(cable(changes))) == pytest.approx(3 * np.e + 7 * np.e**2, rel=1e-9)


@pytest.mark.parametrize(
    ("mesh", "message"),
    [
        ({"grid": [[0, 20]]}, "mesh.grid: give a list for each axis"),
        ({"grid": [[0, 9, 8, 20], [0, 10]]}, "mesh.grid: .* rises"),
        ({"grid": [[0, 20], [0, 10]], "cells": 3}, "mesh.grid has other counts"),
        ({"cuts": ["x - y"]}, "an open box finds its own"),
        ({"cells": 4, "cuts": ["x < y"]}, "no smooth formula"),
        ({"cells": 4, "cuts": ["x - z"]}, 'mesh.cuts: unknown name "z"'),
        ({"cells": 2, "cuts": ["x - 9 - 4*sin(2*y)"]}, "bends too much"),
        ({"cells": 4, "cuts": ["x - y - 3"], "periodic": ["y"]}, "periodic faces"),
    ],
)
def test_a_bad_grid_or_cut_is_refused(mesh, message):
    with pytest.raises(fhn.InputError, match=message):
        planned(sheet("x > 10", {"mesh": {"box": [[0, 0], [20, 10]], **mesh}}))


@pytest.mark.slow
def test_the_record_repeats_a_cut_box_and_a_later_run_keeps_it():
    case = sheet("hypot(x - 12, y - 5) < 3", {"time.end": 10, "output.every": 5})
    run(case)
    run(record("out")["case"], out="again")
    assert_same_results("out", "again", 1e-12)
    run(case, {"time.end": 20}, restart=True)
    onwards = {"initial.run": "again", "fields.u.initial": None, "region[0].where": "x > 19"}
    with pytest.warns(fhn.CaseWarning, match="too thin"):
        run(case, onwards, out="onwards")
    assert record("onwards")["case"]["mesh"] == record("out")["case"]["mesh"]


@pytest.mark.mpi
@pytest.mark.slow
def test_two_ranks_get_the_same_cells_sides_and_warnings():
    kinds = {
        "model.parameters.a": 0.1,
        "fields.u.reaction": "u*(1 - u)*(u - a) - v",
        "fields.v": {"reaction": "a*(u - v)/100", "initial": 0},
        "region": [{"where": "hypot(x - 8, y - 5) < 3 or 14 < x < 14.3", "parameters": {"a": 0.2}}],
        "time": {"end": 10, "step": 0.1},
        "output.pictures": False,
        "verify": False,
    }
    cases = {"open": sheet("all", kinds), "given": sheet("all", GIVEN | kinds)}
    Path("cases.json").write_text(json.dumps({name: x.as_dict() for name, x in cases.items()}))
    script = "import json, fhn_dolfinx as f\nfor n, x in json.load(open('cases.json')).items(): "
    python("-c", script + "f.run(x, n + '-2')", ranks=2)
    run(cases["open"], out="open")
    with pytest.warns(fhn.CaseWarning, match="too thin"):
        run(cases["given"], out="given")
    for name in cases:
        assert record(name)["warnings"] == record(f"{name}-2")["warnings"]
        assert_same_results(name, f"{name}-2", 1e-6)
