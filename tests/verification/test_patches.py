"""What changes within a cell or a facet: fluxes, jumps in initial data, and near electrodes."""

import math

import dolfinx
import meshio
import numpy as np
import pytest
import ufl
from cases import laplacian
from scipy.integrate import dblquad, quad, solve_ivp
from support import (
    assert_same_results,
    command,
    last_state,
    mostly_slow,
    run,
    series,
    table,
    write_case,
)

import fhn_dolfinx as fhn

pytestmark = [
    pytest.mark.filterwarnings("ignore:the (mesh|run) is"),
    pytest.mark.filterwarnings("error:(boundary|output):fhn_dolfinx.CaseWarning"),
]
DIMENSIONS = {"interval": 1, "triangle": 2, "quadrilateral": 2, "tetrahedron": 3, "hexahedron": 3}


def box(shape, changes, cells=3):
    dimension = DIMENSIONS[shape]
    case = {
        "mesh": {"box": [[0] * dimension, [1] * dimension], "cells": cells, "cell_type": shape},
        "space": {"degree": 2},
        "fields": {"u": {"diffusion": 1, "reaction": 0, "initial": 0}},
        "time": {"end": 1, "step": 0.25},
        "solver": {"tolerance": 1e-10},
    }
    return fhn.load_case(case, changes)


def amount(u):
    return dolfinx.fem.assemble_scalar(dolfinx.fem.form(u * ufl.dx))


def flux(where, value=1):
    return {"where": where, "flux": {"u": value}}


LEFT = "x < 1e-9"
#: Entries, with what they deliver through a side of the unit square or cube until t = 1.
FLUXES = {
    "partial": ([flux(f"{LEFT} and 0.21 < y < 0.75", "2*t")], 0.54),
    "tiny": ([flux("x == 0 and abs(y - 0.5) < 0.002")], 0.004),
    "tolerance": ([flux("x > 0.99")], 1),
    "hole": ([flux(f"{LEFT} and abs(y - 0.5) > 0.05")], 0.9),
    "union": ([flux([f"{LEFT} and 0.4 < y < 0.5", f"{LEFT} and 0.45 < y < 0.6"])], 0.2),
    "jump": ([flux(LEFT, "where(y < 0.4, 1, 3)")], 2.2),
    "at a vertex": ([flux(LEFT, "y < 1/3")], 1 / 3),
    "peak": ([flux(LEFT, "exp(-((y - 0.41)/0.003)^2)")], 0.003 * math.sqrt(math.pi)),
    "later": ([flux(LEFT), flux(f"{LEFT} and 0.1 < y < 0.5", 5)], 0.6 + 2),
    "moving": ([flux(LEFT, "abs(y - 0.2 - t/20) < 0.02")], 0.04),
}


@pytest.mark.parametrize("name", mostly_slow(FLUXES, "partial", "tiny", "peak", "later"))
@pytest.mark.parametrize("shape", mostly_slow(list(DIMENSIONS)[1:], "quadrilateral"))
def test_a_flux_delivers_its_amount_through_any_patch(shape, name):
    entries, dose = FLUXES[name]
    u = last_state(box(shape, {"boundary": entries}))["u"]
    assert amount(u) == pytest.approx(dose, rel=2e-3 if DIMENSIONS[shape] == 2 else 1e-2)


@pytest.mark.slow
@pytest.mark.parametrize("shape", ["tetrahedron", "hexahedron"])
@pytest.mark.parametrize("backend", ["forms", "kernels"])
def test_a_flux_through_a_disc_enters_at_its_centre(shape, backend):
    changes = {"boundary": [flux(f"{LEFT} and hypot(y - 0.4, z - 0.55) < 0.1")]}
    u = last_state(box(shape, changes | {"fields.u.diffusion": 1e-9, "solver.backend": backend}))[
        "u"
    ]
    x = ufl.SpatialCoordinate(u.function_space.mesh)
    moments = [amount(u), amount(x[1] * u), amount(x[2] * u)]
    assert moments == pytest.approx(math.pi * 0.01 * np.array([1, 0.4, 0.55]), rel=1e-3)


@pytest.mark.parametrize("degree", mostly_slow([1, 2], 1))
def test_a_circle_is_meant_although_its_facets_sag(degree):
    angles = np.arange(48) * np.pi / 24
    rim = np.c_[np.cos(angles), np.sin(angles), 0 * angles]
    first, second = np.arange(0, 48, 2), np.arange(2, 50, 2) % 48
    cells = np.c_[0 * first + 96, first, second, 48 + first, first + 1, 48 + second]
    blocks = [("triangle", cells[:, :3]) if degree == 1 else ("triangle6", cells)]
    meshio.write_points_cells("disc.vtu", np.r_[rim, rim / 2, [[0, 0, 0]]], blocks)
    circle = 2 * np.pi if degree == 2 else 48 * np.sin(np.pi / 24)
    for condition, share in (("", 1), (" and 0 < atan2(y, x) < pi/8", 1 / 16)):
        case = {
            "mesh": {"file": "disc.vtu"},
            "space": {"degree": 2},
            "fields": {"u": {"diffusion": 1, "reaction": 0, "initial": 0}},
            "boundary": [flux(f"abs(hypot(x, y) - 1) < 1e-7{condition}")],
            "time": {"end": 1, "step": 0.5},
        }
        assert amount(last_state(case)["u"]) == pytest.approx(share * circle, rel=1e-3)


def test_a_flux_reaches_round_a_corner():
    u = last_state(box("quadrilateral", {"boundary": [flux("x < 0.1")]}))["u"]
    assert amount(u) == pytest.approx(1.2, rel=1e-4)


@pytest.mark.parametrize("kind", ["value", "robin"])
def test_a_condition_that_takes_whole_facets_says_what_it_misses(kind):
    entry = {"where": f"{LEFT} and y < 0.5", kind: {"u": 1}}
    message = rf"boundary\[0\]\.{kind}\.u: .* misses 33% .* 0\.3333 <= y <= 0\.6667"
    with pytest.warns(fhn.CaseWarning, match=message):
        fhn.Simulation(box("quadrilateral", {"boundary": [entry]}))
    fhn.Simulation(box("quadrilateral", {"boundary": [entry]}, cells=4))


def test_a_flux_that_a_value_swallows_is_warned_of():
    entries = [{"value": {"u": 0}}, flux(f"{LEFT} and 0.4 < y < 0.5")]
    with pytest.warns(fhn.CaseWarning, match=r"boundary\[1\]\.flux\.u: an earlier value .* 100%"):
        fhn.Simulation(box("quadrilateral", {"boundary": entries}))


SPACES = [
    *((shape, degree, "gauss") for shape in DIMENSIONS for degree in (1, 2, 4)),
    *((shape, 4, "lobatto") for shape in ("interval", "quadrilateral", "hexahedron")),
    *((shape, 1, "lobatto") for shape in ("triangle", "tetrahedron")),
]


@pytest.mark.parametrize("space", mostly_slow(range(len(SPACES)), 4, 16))
@pytest.mark.parametrize("radius", mostly_slow([0.3, 0.04], 0.3))
def test_a_ball_stays_within_its_range_and_keeps_its_amount(space, radius):
    shape, degree, collocation = SPACES[space]
    dimension = DIMENSIONS[shape]
    ball = " + ".join(f"({x} - 0.47)^2" for x in "xyz"[:dimension]) + f" < {radius**2}"
    changes = {"space.degree": degree, "space.collocation": collocation, "fields.u.initial": ball}
    result = run(box(shape, changes | {"fields.u.diffusion": 0, "output.every": 1}, cells=4))
    u, volume = result.state["u"], [2, math.pi, 4 * math.pi / 3][dimension - 1] * radius**dimension
    assert amount(u) == pytest.approx(volume, rel=3e-3)
    for values in (u.x.array, *(grid["u"] for grid in series("out/fields.vtkhdf")[1])):
        assert values.min() > -1e-12 and values.max() < 1 + 1e-12


def test_the_first_frame_keeps_the_amount_too():
    """Boole's rule is exact for its five points in each cell."""
    run(box("interval", {"space.degree": 4, "fields.u.initial": "0.25 < x < 0.58"}, cells=8))
    grid = series("out/fields.vtkhdf")[1][0]
    u = grid["u"][np.argsort(grid.points[:, 0])]
    cells = np.lib.stride_tricks.sliding_window_view(u, 5)[::4]
    assert (cells @ [7, 32, 12, 32, 7]).sum() / 720 == pytest.approx(0.33, rel=1e-5)
    assert u.min() >= 0 and u.max() <= 1 and not u[-8:].any()


def test_rest_and_set_state_stay_within_their_ranges():
    changes = {"fields.u": {"diffusion": 1, "reaction": "a - u"}, "model.parameters.a": 1}
    changes["region"] = [{"where": "x > 0.5", "parameters": {"a": 3}}]
    simulation = fhn.Simulation(box("triangle", changes, cells=4))
    for given in (None, "where(x + y < 1, 1, 3)", lambda x: np.where(x[0] < 0.5, 1.0, 3.0)):
        if given:
            simulation.set_state(u=given)
        u = next(iter(simulation))["u"]
        assert (u.x.array.min(), u.x.array.max()) == pytest.approx((1, 3), abs=1e-12)
        assert amount(u) == pytest.approx(2, rel=1e-3)


def potentials(shape, electrodes, cells, degree=4):
    """Of u = cos(πx), after so short a time that it has not decayed."""
    changes = {"fields.u.initial": "cos(pi*x)", "space.degree": degree, "time": {"end": 1e-6}}
    run(box(shape, changes | {"output.electrodes": electrodes}, cells))
    return table("out/ecg.csv")["potential"][-len(electrodes) :]


def by_parts(across, x, distance):
    """∫ u″ × `across`, which is the integral of 1/r over the section at this distance along x."""

    def integrand(s):
        along = distance * math.sinh(s)
        return -(math.pi**2) * math.cos(math.pi * (x + along)) * across(along) * math.cosh(s)

    ends = math.asinh(-x / distance), math.asinh((1 - x) / distance)
    return distance * quad(integrand, *ends, points=[0], limit=200)[0]


@pytest.mark.parametrize(("cells", "degree"), [(10, 4), (100, 1)])
def test_an_electrode_may_be_as_near_a_cable_as_it_likes(cells, degree):
    """The point 0.2 is a vertex."""
    places = [(x, distance) for x in (0.23, 0.2) for distance in (1, 0.05, 1e-3, 1e-7)]
    expected = [by_parts(lambda s, d=d: 1 / math.hypot(s, d), x, d) for x, d in places]
    found = potentials("interval", [[*place, 0] for place in places], cells, degree)
    assert found == pytest.approx(expected, rel=2e-3)


def test_an_electrode_on_a_cable_is_warned_of():
    with pytest.warns(fhn.CaseWarning, match="electrode 1 lies in the tissue, on a line"):
        potentials("interval", [[0.5, 1, 0], [0.5, 0, 0]], 4)


@pytest.mark.parametrize("shape", mostly_slow(["triangle", "quadrilateral"], "quadrilateral"))
def test_an_electrode_may_touch_a_sheet(shape):
    places = [(0.23, 0.4, 0.01), (0.23, 0.4, 0), (0.25, 0.5, 0), (0.3, 0, 0), (0.3, 0.4, 2)]

    def expected(x, y, z):
        def across(s):
            return math.asinh(y / math.hypot(s, z)) + math.asinh((1 - y) / math.hypot(s, z))

        return by_parts(across, x, 0.01)

    found = potentials(shape, [list(place) for place in places], 8)
    assert found == pytest.approx([expected(*place) for place in places], rel=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize("shape", ["tetrahedron", "hexahedron"])
def test_an_electrode_may_lie_in_a_solid(shape):
    places = [(0.23, 0.4, 0.6), (0.25, 0.5, 0.5), (0.3, 0.4, 1), (0, 0.4, 0.3), (0.2, 0.4, 1.01)]

    def expected(x, y, z):
        def integrand(b, a):
            r = math.hypot(a - x, b - y)
            column = math.asinh(z / r) + math.asinh((1 - z) / r)
            return -(math.pi**2) * math.cos(math.pi * a) * column

        quarters = [(*xs, *ys) for xs in ((0, x), (x, 1)) for ys in ((0, y), (y, 1))]
        return sum(dblquad(integrand, *q, epsabs=1e-5)[0] for q in quarters if q[0] < q[1])

    found = potentials(shape, [list(place) for place in places], 4)
    assert found == pytest.approx([expected(*place) for place in places], rel=2e-3)


@pytest.mark.slow
def test_all_of_it_is_the_same_on_two_ranks():
    case = {
        "mesh": {"box": [[0, 0], [1, 1]], "cells": 6},
        "space": {"degree": 3},
        "fields": {
            "u": {"diffusion": 0.1, "reaction": 0, "initial": "hypot(x - 0.5, y - 0.45) < 0.3"},
            "v": {
                "reaction": "u*exp(-((t - 0.5 - x/9)/0.02)^2)",
                "initial": "(x < y/2) + 2*(x > 0.9)",
            },
        },
        "boundary": [
            {"where": "x > 0.999999999", "value": {"u": "t > 0.3"}},
            flux(f"{LEFT} and 0.1 < y < 0.25", "0.7 < t < 0.71"),
        ],
        "time": {"end": 1},
        "solver": {"backend": "forms", "tolerance": 1e-12},
        "output": {"electrodes": [[0.5, 0.5, 0], [0.9, 0.2, 0.01], [3, 0, 0]], "pictures": False},
    }
    for ranks in (1, 2):
        command("run", write_case(case), "--out", f"out{ranks}", ranks=ranks)
    assert_same_results("out1", "out2", 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("cells", [None, 17, 18, 20])
def test_a_front_from_a_jump_arrives_on_time(cells):
    """Against finite volumes, extrapolated. The jump lies at various places within a cell."""

    def arrival(count):
        spread, x = laplacian(count, 60), (np.arange(count) + 0.5) * 60 / count
        options = {"events": lambda t, u: np.interp(35, x, u) - 0.5, "rtol": 1e-7, "atol": 1e-10}
        solution = solve_ivp(
            lambda t, u: spread @ u + u * (1 - u) * (u - 0.1), (0, 30), 1.0 * (x < 20), **options
        )
        return solution.t_events[0][0]

    case = {
        "mesh": {"box": [[0], [60]]},
        "fields": {"u": {"diffusion": 1, "reaction": "u*(1 - u)*(u - 0.1)", "initial": "x < 20"}},
        "time": {"end": 30},
        "output": {"probes": [[35]], "activation": 0.5},
    }
    run(case, cells and {"mesh.cells": cells, "space.degree": 4})
    expected = (4 * arrival(600) - arrival(300)) / 3
    assert table("out/activations.csv")["activation"] == pytest.approx([expected], rel=2e-3)
