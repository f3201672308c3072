"""Solutions that no manufactured source can fake."""

from pathlib import Path

import dolfinx
import numpy as np
import pytest
import ufl
from scipy.integrate import solve_ivp
from scipy.optimize import brentq
from support import MESHES, ROOT, SHARED, last_state, needs_shared, orders, run, table

import fhn_dolfinx as fhn

BDF4 = {"method": "bdf", "order": 4}


def test_front_travels_at_its_exact_speed():
    exact = "1/(1 + exp((x - 20 - sqrt(2)*0.4*t)/sqrt(2)))"
    result = run("front", {"fields.u.exact": exact, "time.method": "bdf", "time.order": 4})
    assert result.errors["u"] < 2e-6


@pytest.mark.parametrize(
    ("shape", "dimension"),
    [("interval", 1), ("triangle", 2), ("quadrilateral", 2), ("tetrahedron", 3), ("hexahedron", 3)],
)
def test_robin_mode_decays(shape, dimension):
    gamma, beta = 0.3, 2.0
    k = brentq(lambda k: k * np.tan(k / 2) - beta, 0.1, 3)
    modes = "*".join(f"exp(-{gamma * k * k}*t)*cos({k}*({x} - 0.5))" for x in "xyz"[:dimension])
    case = {
        "mesh": {"box": [[0] * dimension, [1] * dimension], "cells": 3, "cell_type": shape},
        "fields": {"u": {"diffusion": gamma, "reaction": 0, "exact": modes}},
        "boundary": [{"where": "all", "robin": {"u": beta}}],
        "time": {"end": 0.2, "step": 0.005, **BDF4},
    }
    assert run(case).errors["u"] < 5e-5


def test_each_field_has_its_own_condition_on_each_side():
    case = {
        "mesh": {"file": MESHES / "square.msh"},
        "space": {"degree": 2},
        "fields": {
            "u": {"diffusion": 0.5, "reaction": 0, "exact": "x^2 + t"},
            "v": {"diffusion": 2, "reaction": 0, "exact": "(1 + 3*x)*(1 + t)", "source": "1 + 3*x"},
        },
        "boundary": [
            {"where": "left", "value": {"u": "t"}, "robin": {"v": 1}, "flux": {"v": "-4*(1 + t)"}},
            {"where": 3, "flux": {"u": 1}, "value": {"v": "4 + 4*t"}},
        ],
        "time": {"end": 1, "step": 0.1},
        "solver": {"tolerance": 1e-12},
    }
    assert max(run(case).errors.values()) < 1e-10


def test_robin_with_a_tensor_weighs_by_the_normal_diffusion():
    k = brentq(lambda k: k * np.tan(k / 2) - 2, 0.1, 3)
    exact = f"exp(-{0.5 * k * k}*t)*cos({k}*(x - 0.5))*cos({k}*(y - 0.5))"
    case = {
        "mesh": {"file": MESHES / "square.msh", "fibres": [0, 2]},
        "fields": {
            "u": {"diffusion": {"along": 0.4, "across": 0.1}, "reaction": 0, "exact": exact}
        },
        "boundary": [{"robin": {"u": 2}}],
        "time": {"end": 0.2, "step": 0.005, **BDF4},
    }
    assert run(case).errors["u"] < 1e-6


def test_harmonic_decays_on_the_sphere(write_sphere):
    errors = []
    for level in (2, 3, 4):
        case = {
            "mesh": {"file": write_sphere(level)},
            "space": {"degree": 2},
            "fields": {"u": {"diffusion": 0.5, "reaction": 0, "exact": "x*y*exp(-3*t)"}},
            "time": {"end": 0.2, "step": 0.005, **BDF4},
        }
        errors.append(run(case).errors["u"])
    assert orders(errors)[-1] == pytest.approx(3, abs=0.2)
    assert errors[-1] < 1e-4


@pytest.fixture
def write_sphere():
    """An octahedron, refined and pushed out to the unit sphere, in curved triangles."""
    import meshio

    def split(points, cells):
        edges = np.sort(cells[:, [[0, 1], [1, 2], [2, 0]]].reshape(-1, 2))
        edges, numbers = np.unique(edges, axis=0, return_inverse=True)
        middles = points[edges].sum(axis=1)
        middles /= np.linalg.norm(middles, axis=1, keepdims=True)
        return np.vstack([points, middles]), np.hstack(
            [cells, len(points) + numbers.reshape(-1, 3)]
        )

    def write(level):
        points = np.vstack([np.eye(3), -np.eye(3)])
        cells = np.array([[a, b, c] for a in (0, 3) for b in (1, 4) for c in (2, 5)])
        for _ in range(level):
            points, cells = split(points, cells)
            cells = cells[:, [[0, 3, 5], [3, 1, 4], [5, 4, 2], [3, 4, 5]]].reshape(-1, 3)
        points, cells = split(points, cells)
        meshio.write_points_cells("sphere.vtu", points, [("triangle6", cells)])
        return "sphere.vtu"

    return write


def gaussian_case(cells):
    """Covariance 0.02 I + 2 D t, with the fibres at an angle whose cosine is 0.6."""
    along, across = "(0.02 + 0.08*t)", "(0.02 + 0.02*t)"
    exact = (
        f"exp(-(0.6*x + 0.8*y)^2/(2*{along}) - (0.6*y - 0.8*x)^2/(2*{across}))"
        f"/sqrt({along}*{across})*0.02"
    )
    return {
        "mesh": {"box": [[-1.5, -1.5], [1.5, 1.5]], "cells": cells, "fibres": [3, 4]},
        "space": {"degree": 3},
        "fields": {
            "u": {"diffusion": {"along": 0.04, "across": 0.01}, "reaction": 0, "exact": exact}
        },
        "time": {"end": 0.5, "step": 0.01, **BDF4},
    }


def test_gaussian_spreads_along_the_fibres():
    results = [run(gaussian_case(cells)) for cells in (32, 64)]
    assert orders([result.errors["u"] for result in results]) == pytest.approx(4, abs=0.2)
    u = results[-1].state["u"]
    x = ufl.SpatialCoordinate(u.function_space.mesh)
    mass, xy = (
        dolfinx.fem.assemble_scalar(dolfinx.fem.form(f * ufl.dx)) for f in (u, x[0] * x[1] * u)
    )
    assert xy / mass == pytest.approx(2 * (0.04 - 0.01) * 0.48 * 0.5, rel=1e-5)


# Written out again from the papers, so that a slip in the presets shows.
ODES = {
    "fitzhugh-nagumo": (
        lambda u, v: (u * (1 - u) * (u - 0.1) - v, 0.01 * (0.5 * u - v)),
        (0.3, 0),
        60,
    ),
    "fitzhugh": (lambda u, v: (u - u**3 / 3 - v, 0.08 * (u + 0.7 - 0.8 * v)), (0, -0.6), 20),
    "rogers-mcculloch": (
        lambda u, v: (0.26 * u * (u - 0.13) * (1 - u) - 0.1 * u * v, 0.013 * (u - v)),
        (0.3, 0),
        150,
    ),
    "aliev-panfilov": (
        lambda u, v: (
            -8 * u * (u - 0.15) * (u - 1) - u * v,
            (0.002 + 0.2 * v / (u + 0.3)) * (-v - 8 * u * (u - 1.15)),
        ),
        (0.3, 0),
        25,
    ),
    "barkley": (lambda u, v: (50 * u * (1 - u) * (u - (v + 0.02) / 0.75), u - v), (0.3, 0), 1),
    "mitchell-schaeffer": (
        lambda u, h: (h * u * u * (1 - u) / 0.3 - u / 6, (1 - h) / 120 if u < 0.13 else -h / 150),
        (0.3, 1),
        330,
    ),
}


def assert_follows(case, rates, start, end, changes):
    uniform = {"mesh": {"box": [[0], [1]], "cells": 2}, "time": {"end": end, "tolerance": 1e-8}}
    state = last_state(case | uniform, changes)
    solution = solve_ivp(lambda t, w: rates(*w), (0, end), start, "DOP853", rtol=1e-11, atol=1e-12)
    for name, expected in zip(case["fields"], solution.y[:, -1], strict=True):
        assert state[name].x.array == pytest.approx(expected, abs=2e-5)


@pytest.mark.parametrize("reaction", ["explicit", "implicit"])
@pytest.mark.parametrize("kinetics", ODES)
def test_uniform_state_follows_the_ode(kinetics, reaction):
    rates, start, end = ODES[kinetics]
    fields = {"u": {"diffusion": 0.1, "initial": start[0]}, "v": {"initial": start[1]}}
    case = {"model": {"kinetics": kinetics}, "fields": fields}
    assert_follows(case, rates, start, end, {"time.reaction": reaction})


@pytest.mark.parametrize("reaction", ["explicit", "implicit"])
def test_three_fields_from_formulas(reaction):
    case = {
        "model": {"parameters": {"lambda": 0.01, "I": 2, "double": "2*lambda"}},
        "fields": {
            "V": {"diffusion": 0.1, "initial": -1, "reaction": "n - V^3 + 3*V^2 - slow + I"},
            "n": {"initial": -4, "reaction": "1 - 5*V^2 - n"},
            "slow": {"diffusion": 0.01, "initial": 1, "reaction": "double*(4*(V + 1.6) - slow)"},
        },
    }

    def rates(x, y, z):
        return y - x**3 + 3 * x**2 - z + 2, 1 - 5 * x**2 - y, 0.02 * (4 * (x + 1.6) - z)

    assert_follows(case, rates, (-1, -4, 1), 5, {"time.reaction": reaction})


@pytest.mark.parametrize(
    ("model", "u", "v"),
    [
        ({"kinetics": "fitzhugh"}, -1.19940803524, -0.62426004406),
        ({"kinetics": "mitchell-schaeffer"}, 0, 1),
        ({"parameters": {"theta0": -0.072}}, -0.1, 0.022),
    ],
)
def test_the_default_state_is_at_rest(model, u, v):
    case = {"mesh": {"box": [[0], [1]]}, "model": model, "fields": {"u": {"diffusion": 1}}}
    state = last_state(case | {"time": {"end": 5, "step": 0.1}})
    assert state["u"].x.array == pytest.approx(u, abs=1e-9)
    assert state["v"].x.array == pytest.approx(v, abs=1e-9)


def test_discontinuous_data_is_projected_within_its_range():
    """On two linear elements, the projection of a step is −0.25, 0.5 and 1.25."""
    case = {
        "mesh": {"box": [[0], [1]], "cells": 2},
        "space": {"degree": 1},
        "fields": {"u": {"reaction": 0, "initial": "x < 0.5"}},
        "time": {"end": 1},
    }
    u = next(iter(fhn.Simulation(case)))["u"].x.array
    assert sorted(u) == pytest.approx([0, 0.5, 1])


@needs_shared
@pytest.mark.parametrize(
    "case",
    [
        "spiral",
        *(p for p in sorted(ROOT.glob("benchmarks/cases/*-1e-?.toml")) if "tetra" not in p.stem),
    ],
    ids=lambda case: Path(case).stem,
)
@pytest.mark.slow
def test_a_spiral_matches_the_spectral_reference(case):
    path, target = SHARED / "spiral" / "reference.csv", 1e-3 if "1e-3" in str(case) else 1e-2
    target = 3.7e-3 if case == "spiral" else target
    run(case, {"output.probes": path, "output.probe_every": 400, "output.every": 400})
    reference, rows = table(path)["u"], table("out/probes.csv")
    error = np.linalg.norm(rows["u"][rows["t"] == 400] - reference)
    assert error < target * np.linalg.norm(reference)


@pytest.mark.parametrize("backend", ["forms", "kernels"])
def test_a_parameter_may_change_in_time(backend):
    """In a reaction, a source, a boundary value and a region: u = exp(∓ sin t), and v = sin t."""
    case = {
        "mesh": {"box": [[0], [1]], "cells": 2},
        "model": {"parameters": {"a": "cos(t)", "b": "cos(t)", "c": "sin(t)"}},
        "fields": {
            "u": {"reaction": "-a*u", "initial": 1},
            "v": {"reaction": 0, "diffusion": 1, "source": "b", "initial": 0},
        },
        "region": [{"where": "x > 0.5", "parameters": {"a": "-cos(t)"}}],
        "boundary": [{"value": {"v": "c"}}],
        "time": {"end": 2, "tolerance": 1e-6},
        "solver": {"backend": backend},
        "output": {"probes": [[0], [1]]},
    }
    run(case)
    last = table("out/probes.csv")[-2:]
    assert last["u"] == pytest.approx(np.exp([-np.sin(2), np.sin(2)]), rel=1e-4)
    assert last["v"] == pytest.approx(np.sin(2), rel=1e-4)
    with pytest.raises(fhn.InputError, match="diffusion: b depends on time"):
        fhn.load_case(case, {"fields.v.diffusion": "1 + b"})
