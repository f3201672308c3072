"""A formula means the same in NumPy, C and UFL, in cells and on boundaries."""

import math
import random
import tracemalloc

import dolfinx
import numpy as np
import pytest
import sympy
import ufl
from cases import laplacian
from scipy.integrate import solve_ivp
from support import MESHES, last_state, mostly_slow, run, table

import fhn_dolfinx as fhn
from fhn_dolfinx.formulas.intervals import bounds
from fhn_dolfinx.formulas.limits import Limits
from fhn_dolfinx.formulas.parsing import parse
from fhn_dolfinx.formulas.symbolic import X, Y, evaluate

pytestmark = pytest.mark.filterwarnings("ignore:the (mesh|run) is")

# Jumps take operands that are exact in binary, so that no rounding decides their side.
EXACT = ["a", "b", "(a + b)", "(2*a - 1)", "(a*b)", "0.5", "(-2)", "0", "floor(a)", "ceil(b/2)",
         "mod(a, 2)", "mod(b, -1.5)", "sign(a)", "min(a, b)", "abs(b)"]  # fmt: skip
CONDITIONS = [f"({{}} {sign} {{}})" for sign in ("<", "<=", ">", ">=", "==", "!=", "and", "or")]
UNARY = ["sin({})", "cos({})", "tanh({})", "atan({})", "erf({})", "exp(-abs({}))", "sqrt(abs({}))",
         "log(1 + ({})^2)", "max({}, 0)^1.5", "asin(sin({})/2)", "acos(cos({})/2)", "sinh(sin({}))",
         "cosh(cos({}))", "tan(sin({}))", "(2 + sin({}))^-3", "2^sin({})"]  # fmt: skip
BINARY = ["({} + {})", "({} - {})", "({}*{})", "({}/(1 + abs({})))", "min({}, {})", "max({}, {})",
          "hypot({}, {})", "atan2({}, 1 + abs({}))"]  # fmt: skip
LIMITS = ["({0}/(exp({0}) - 1))", "(sin({0})/{0})", "(({0} + 2)/(1 - exp(-({0} + 2)/10)))"]
PYTHON = vars(math) | {
    "where": lambda condition, a, b: a if condition else b,
    "mod": lambda a, b: a % b,
    "sign": lambda a: (a > 0) - (a < 0),
}


def random_formula(dice, depth, extras=()):
    kind = dice.randrange(4) if depth else -1
    condition = dice.choice(CONDITIONS).format(*dice.choices(EXACT, k=2))
    if kind < 0:
        limits = [extra.format(dice.choice("ab")) for extra in extras]
        return dice.choice([*EXACT, f"(not {condition})", *limits])
    parts = [random_formula(dice, depth - 1, extras) for _ in range(2)]
    if kind == 0:
        return "where({}, {}, {})".format(condition, *parts)
    return dice.choice(UNARY if kind == 1 else BINARY).format(*parts)


@pytest.mark.parametrize("seed", mostly_slow(range(2), 0))
def test_random_formulas_agree_across_the_back_ends(seed):
    dice = random.Random(seed)
    plain = [random_formula(dice, 3) for _ in range(30)]
    formulas = plain + [random_formula(dice, 2, LIMITS * 3) for _ in range(8)]
    fields = {name: {"reaction": 0, "initial": 1} for name in "ab"}
    fields |= {f"f{k}": {"reaction": text, "initial": 0} for k, text in enumerate(formulas)}
    case = {"mesh": {"box": [[0], [1]], "cells": 168}, "space": {"degree": 1}, "fields": fields}
    system = fhn.Simulation(case | {"time": {"end": 1}})._problem.system
    state, context = system.vector(), system.context
    state[:2] = np.reshape(np.meshgrid(*[np.arange(-3, 3.5, 0.5)] * 2), (2, -1))
    in_c = system.kinetics.rates(0.0, state)

    rates, space = [rate.expression for rate in context.equations.reaction.values()], system.space
    known = dict(zip(context.equations.fields.values(), state, strict=True))
    in_numpy = np.array([evaluate(rate, known) + 0 * state[0] for rate in rates])
    vector = ufl.as_vector(list(map(context.in_cells, context.equations.reaction.values())))
    context.evaluate_at(0.0, state)
    cells = np.arange(len(space.dofs), dtype=np.int32)
    in_ufl = dolfinx.fem.Expression(vector, space.element.points).eval(space.domain.mesh, cells)

    assert np.isfinite(in_numpy).all()
    np.testing.assert_allclose(in_c, in_numpy, rtol=1e-11, atol=1e-11)
    np.testing.assert_allclose(in_ufl, in_numpy.T[space.dofs], rtol=1e-11, atol=1e-11)
    for text, values in zip(plain, in_numpy[2:], strict=False):
        code = compile(text.replace("^", "**"), "formula", "eval")
        expected = [eval(code, PYTHON | {"a": a, "b": b}) for a, b in state[:2].T.tolist()]
        assert values == pytest.approx(np.array(expected, float), abs=1e-11), text


def test_interval_bounds_hold_every_value():
    dice, (a, b) = random.Random(0), sympy.symbols("a b")
    low = np.random.default_rng(0).uniform(-4, 4, (2, 50, 1))
    high = low + np.geomspace(1e-3, 5, 50)[:, None]
    inside = low + (high - low) * np.random.default_rng(1).random((2, 50, 40))
    for _ in range(150):
        expression = parse(text := random_formula(dice, 3), "ab")
        least, most = bounds(expression, {a: (low[0], high[0]), b: (low[1], high[1])})
        values = evaluate(expression, {a: inside[0], b: inside[1]})
        assert (least <= values + 1e-9).all() and (values <= most + 1e-9).all(), text


@pytest.mark.parametrize(
    ("formula", "root", "limit", "slope"),
    [
        ("0.1*(x + 40)/(1 - exp(-(x + 40)/10))", -40, 1, 0.05),
        ("0.32*(13 - x + y)/(exp((13 - x + y)/4) - 1)", 15.5, 1.28, 0.16),
        ("x*(exp(x/13) - 3)/(exp(x/13) - 1)", 0, -26, 2),
        ("(exp(x) - 1)/x", 0, 1, 0.5),
        ("log(1 + x)/x", 0, 1, -0.5),
        ("(x^2 - 1)/(x - 1)", 1, 2, 1),
        ("sin(pi*x)/(x - 1)", 1, -math.pi, 0),
        ("(1 - cos(x))/x^2", 0, 0.5, 0),
        ("(x - 2)^2/(1 - cos(x - 2))", 2, 2, 0),
        ("sin(hypot(x, y - 2.5))/hypot(x, y - 2.5)", 0, 1, 0),
    ],
)
def test_zero_over_zero_gives_its_limit(formula, root, limit, slope):
    expression = Limits({Y: 2.5})(parse(formula, "xy"))
    offsets = np.array([0, 1e-15, -1e-12, 1e-9, -1e-7, 1e-5])
    known = {X: root + offsets, Y: 2.5}
    assert evaluate(expression, known) == pytest.approx(limit + slope * offsets, rel=1e-8)
    assert evaluate(expression.diff(X), known) == pytest.approx(slope, abs=1e-4)


def test_a_pole_stays_a_pole():
    expression = Limits({Y: 0.0})(parse("(x + y)/(exp(x) - 1)", "xy"))
    assert evaluate(expression, {X: 0.0, Y: np.array([0, 1e-3])}).tolist() == [1, math.inf]


def test_a_shifted_exponential_does_not_overflow():
    assert evaluate(parse("1/(1 + exp((x - 20)/0.025))", "x"), {X: 20.0}) == 0.5


@pytest.mark.parametrize(
    "changes",
    [{}, {"space.reaction": "quadrature"}, {"time.reaction": "implicit"}, {"time.step": 0.005}],
    ids=str,
)
def test_a_gate_clamped_where_its_rate_is_zero_over_zero(changes):
    rate = "0.1*(V + 40)/(1 - exp(-(V + 40)/10))*(1 - m) - 4*exp(-(V + 65)/18)*m"
    fields = {"V": {"reaction": 0, "initial": -40}, "m": {"reaction": rate, "initial": 0}}
    case = {"mesh": {"box": [[0], [1]], "cells": 4}, "fields": fields, "time": {"end": 5}}
    total = 1 + 4 * math.exp(-25 / 18)
    assert last_state(case, changes)["m"].x.array == pytest.approx(
        -math.expm1(-5 * total) / total, rel=2e-4
    )


@pytest.mark.parametrize("reaction", [None, "implicit"])
@pytest.mark.parametrize(
    ("guarded", "n"), [("max(c, 0)^n", 1.5), ("max(0, c)^n", 1.5), ("sqrt(max(c, 0))^(2*n)", 2)]
)
@pytest.mark.slow
def test_a_guarded_power_has_a_finite_slope(guarded, n, reaction):
    case = {
        "mesh": {"box": [[0], [10]], "cells": 20},
        "model": {"parameters": {"n": n}},
        "fields": {
            "c": {"diffusion": 1, "initial": "exp(-x^2)", "reaction": f"-{guarded}/(1 + {guarded})"}
        },
        "time": {"end": 1},
    }
    peak = last_state(case, {"time.reaction": reaction})["c"].x.array.max()
    spread, x = laplacian(300, 10), (np.arange(300) + 0.5) / 30

    def rates(t, c):
        return spread @ c - c.clip(0) ** n / (1 + c.clip(0) ** n)

    assert peak == pytest.approx(
        solve_ivp(rates, (0, 1), np.exp(-x * x), rtol=1e-7).y[0, -1], rel=1e-3
    )


def amount(case, changes=None):
    u = last_state(case, changes)["u"]
    return dolfinx.fem.assemble_scalar(dolfinx.fem.form(u * ufl.dx))


ROD = {
    "mesh": {"box": [[0], [1]], "cells": 4},
    "space": {"degree": 1},
    "fields": {"u": {"diffusion": 1e3, "reaction": 0, "initial": 0}},
    "time": {"end": 6, "step": 1 / 64, "method": "bdf", "order": 1},
}


@pytest.mark.parametrize(
    ("flux", "total"),
    [("floor(t) == 1", 1), ("mod(floor(t), 2) == 0", 3), ("floor(t) >= 3", 3)],
)
def test_a_floor_on_the_boundary_is_a_whole_number(flux, total):
    assert amount(ROD, {"boundary": [{"where": "x == 1", "flux": {"u": flux}}]}) == pytest.approx(
        total
    )


REGIONS = {
    "model.parameters": {"g": 1, "twice": "2*g"},
    "region": [{"where": "x > 0.5", "parameters": {"g": 3}}],
}


@pytest.mark.parametrize(
    ("changes", "total"),
    [
        ({"boundary": [{"flux": {"u": "twice"}}]}, 6 * (2 + 6)),
        ({"boundary": [{"value": {"u": "twice"}}]}, (2 + 6) / 2),
        ({"boundary": [{"where": "twice > 4", "flux": {"u": 1}}]}, 6),
        # The steady state is the inflow of 2 over the loss, 1e3 × 1e-3 × (2 + 6) for each unit.
        ({"boundary": [{"flux": {"u": 1}, "robin": {"u": "1e-3*twice"}}]}, 2 / 8),
        ({"stimulus": [{"where": "twice > 4", "duration": 1, "amplitude": "twice"}]}, 0.5 * 6),
    ],
    ids=["flux", "value", "place", "robin", "stimulus"],
)
def test_formulas_take_the_parameters_of_their_region(changes, total):
    assert amount(ROD, REGIONS | changes) == pytest.approx(total, rel=1e-3)


SHEET = {
    "mesh": {"box": [[0, 0], [10, 10]], "cells": 10},
    "fields": {"u": {"diffusion": 0.1, "reaction": 0, "initial": 0}},
    "time": {"end": 0.5, "step": 0.125},
}
SQUARED = "((x - 5.13)^2 + (y - 4.87)^2)"


@pytest.mark.parametrize("radius", [0.5, 0.1, 1e-3])
@pytest.mark.parametrize("cell", ["triangle", "quadrilateral"])
@pytest.mark.parametrize("kind", ["stimulus", "source", "switched", "moving", "initial", "smooth"])
def test_a_patch_smaller_than_a_cell_delivers_its_amount(kind, cell, radius):
    disc = f"{SQUARED} < {radius}^2"
    changes = {
        "stimulus": {"stimulus": [{"where": disc, "duration": 0.5, "amplitude": "8*t"}]},
        "source": {"fields.u.source": f"2*({disc})"},
        "switched": {"fields.u.source": f"where({disc} and t < 9, 8*t, 0)"},
        "moving": {"fields.u.source": f"2*({disc.replace('5.13', '5.13 + t')})"},
        "initial": {"fields.u.initial": disc},
        "smooth": {"fields.u.initial": f"exp(-{SQUARED}/{radius}^2)"},
    }[kind]
    total = amount(SHEET, changes | {"mesh.cell_type": cell})
    assert total == pytest.approx(math.pi * radius**2, rel=5e-3)


@pytest.mark.parametrize(
    ("mesh", "place", "size"),
    [
        ({"box": [[0], [1]], "cells": 3}, "abs(x - 0.4) < 1e-4", 2e-4),
        (
            {"file": MESHES / "cube.msh"},
            "hypot(x - 0.4, y - 0.3, z - 0.6) < 0.01",
            4e-6 * math.pi / 3,
        ),
        (
            {"box": [[0] * 3, [1] * 3], "cells": 2, "cell_type": "hexahedron"},
            "x + y + z < 0.06",
            3.6e-5,
        ),
        ({"file": MESHES / "sphere.msh"}, "hypot(x - 0.6, y - 0.8) < 0.02 and abs(z) < 0.02", None),
    ],
    ids=["interval", "tetrahedra", "hexahedra", "curved"],
)
def test_a_small_stimulus_on_any_cell(mesh, place, size):
    stimulus = [{"where": place, "duration": 0.5, "amplitude": 2}]
    total = amount(SHEET, {"mesh": mesh, "space.degree": 2, "stimulus": stimulus})
    assert total == pytest.approx(size or 0.04**2, rel=1e-2)


def test_a_small_patch_lands_in_its_place():
    """Far from a point source, the heat kernel."""
    changes = {"fields.u.initial": f"({SQUARED} < 1e-6)/(1e-6*pi)", "output.probes": [[6, 5]]}
    run(SHEET, changes | {"time": {"end": 8}, "fields.u.diffusion": 0.1})
    exact = math.exp(-(0.87**2 + 0.13**2) / 3.2) / (3.2 * math.pi)
    assert table("out/probes.csv")["u"][-1] == pytest.approx(exact, rel=3e-3)


def test_a_long_sum_takes_the_memory_of_a_few_of_its_terms():
    discs = sympy.Add(*(parse(f"(x - {k})^2 + y^2 < 0.25", {"x", "y"}) for k in range(200)))
    x, y = sympy.symbols("x y")
    places = np.linspace(0, 199, 1 + 199 * 100)
    tracemalloc.start()
    values = evaluate(discs, {x: places, y: 0.3})
    low, high = bounds(discs, {x: (places, places), y: (0.3, 0.3)})
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 40 * places.nbytes
    assert (
        values.mean() == pytest.approx(0.8, abs=0.02)
        and (low == values).all()
        and (high == low).all()
    )
