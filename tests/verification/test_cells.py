"""Stepping cell models: orders, the tuned kernel against the symbols, and whole waves."""

import model_files
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from solvers.problems import PROBLEMS
from support import ROOT, last_state, orders, run, table

import fhn_dolfinx as fhn
from fhn_dolfinx.formulas.parsing import parse
from fhn_dolfinx.formulas.program import Program
from fhn_dolfinx.formulas.symbolic import SMOOTH_FUNCTIONS, T, X, Y, evaluate
from fhn_dolfinx.kernels import compiler, tables
from fhn_dolfinx.kernels.pointwise import Pointwise
from fhn_dolfinx.model.kinetics import Corrector
from fhn_dolfinx.model.presets import PRESETS
from fhn_dolfinx.model.rates import Routine
from fhn_dolfinx.problem import Problem

POINT = {"box": [[0], [1]], "cells": 1}


@pytest.mark.parametrize("order", [1, 2, 3, 4])
@pytest.mark.slow
def test_order_in_time_on_a_gated_model(order):
    """Through the upstroke, from a state that is already on its way."""
    start = solve_ivp(model_files.rates, (0, 0.3), (-50, 0, 0.9), args=(0.3, 0)).y[:, -1]
    options = {"args": (0.3, 0), "rtol": 1e-12, "atol": 1e-13}
    exact = solve_ivp(model_files.rates, (0, 1), start, "DOP853", **options).y[:, -1]
    fields = {name: {"initial": value} for name, value in zip("umh", start, strict=True)}
    fields["u"]["diffusion"] = 0.1
    case = {"mesh": POINT, "model": {"file": model_files.write("ode")}, "fields": fields}
    errors = []
    for steps in (200, 400):
        time = {"end": 1, "step": 1 / steps, "order": order}
        state = last_state(case | {"time": time, "solver": {"tolerance": 1e-12}})
        errors.append(abs(state["h"].x.array[0] - exact[2]))
    assert orders(errors)[-1] == pytest.approx(order, abs=0.3), errors


@pytest.mark.slow
@pytest.mark.parametrize(
    ("shape", "degree", "cells"),
    [("hexahedron", 1, 12), ("hexahedron", 3, 6), ("tetrahedron", 2, 8)],
)
def test_order_in_space_with_states_at_the_nodes(shape, degree, cells):
    """Pathmanathan and Gray (2014), with z and y stretched so that the diffusion is isotropic."""
    y, z = f"(y/{(1.2 / 1.1) ** -0.5})", f"(z/{(0.3 / 1.1) ** -0.5})"
    parameters = {
        "F": f"cos(pi*x)*cos(2*pi*{y})*cos(3*pi*{z})",
        "G": f"1 + x*{y}^2*{z}^3",
        "q": "a - V",
    }
    fields = {
        "V": {"reaction": "q*b^2*V/2 + 8.6*V/6", "exact": "sqrt(1 + t)*F"},
        "a": {"reaction": "q^2*b^2 + q*b^2*V/2", "exact": "(1 + t)*G + sqrt(1 + t)*F"},
        "b": {"reaction": "-q*b^3", "exact": "1/((1 + t)*sqrt(G))"},
    }
    fields["V"]["diffusion"] = "1.1/(6*pi^2)"
    corner = [1, (1.2 / 1.1) ** -0.5, (0.3 / 1.1) ** -0.5]
    case = {
        "mesh": {"box": [[0, 0, 0], corner], "cell_type": shape},
        "space": {"degree": degree},
        "model": {"parameters": parameters},
        "fields": fields,
        "time": {"end": 1, "step": 0.0125, "method": "bdf", "order": 4},
        "output": {"every": 1},
    }
    errors = [list(run(case, {"mesh.cells": n}).errors.values()) for n in (cells, 2 * cells)]
    assert (orders(errors)[0] > degree + 0.7).all()


def test_an_intermediate_may_differ_by_region():
    case = {
        "mesh": POINT | {"cells": 2},
        "model": {"parameters": {"loss": "k*square", "square": "u^2", "k": 2}},
        "fields": {"u": {"initial": 1, "reaction": "-loss"}},
        "region": [{"where": "x > 0.5", "parameters": {"square": "u"}}],
        "time": {"end": 1, "tolerance": 1e-7},
        "output": {"probes": [[0], [1]]},
    }
    run(case)
    assert table("out/probes.csv")["u"][-2:] == pytest.approx([1 / 3, np.exp(-2)], rel=1e-4)


@pytest.mark.parametrize(
    "target",
    [
        pytest.param(x, marks=[] if x == compiler.TARGET else pytest.mark.slow, id=f"{x.lanes}")
        for x in compiler._TARGETS
        if x.lanes <= compiler.TARGET.lanes
    ],
)
def test_the_tuned_step_equals_the_symbolic_model(target, monkeypatch):
    """At any voltage: in the table, at its jump and its 0/0, and beyond its ends."""
    monkeypatch.setattr(compiler, "TARGET", target)
    space = {"degree": 1, "collocation": "lobatto"}
    case = {"mesh": POINT | {"cells": 1000}, "space": space, "time": {"end": 1}}
    case |= {"model": {"kinetics": "ten-tusscher"}, "fields": {"u": {"diffusion": 1}}}
    problem, random = Problem(case), np.random.default_rng(0)
    equations, kinetics = problem.tissue.equations, problem.system.kinetics
    e = problem.driver.history[0] * random.uniform(0.5, 1, problem.system.vector().shape)
    e[0] = [-40, -40 - 1e-9, 15, 15 + 1e-7, -150, 140, *random.uniform(-100, 60, len(e[0]) - 6)]
    known = problem.tissue.constants | dict(zip(equations.fields.values(), e, strict=True))
    rates = np.array([evaluate(term.expression, known) for term in equations.reaction.values()])

    def step(c):
        kinetics.correct(Corrector(c, 0.0, [0 * e, e, e], np.eye(3), 1), state := np.empty_like(e))
        return np.vstack([kinetics.gap[0], (state - e)[1:]])

    # The voltage's gap is c f. A state on its own moves by c f/(1 + cσ).
    c, changes = 0.01, step(0.01)
    assert changes[0] == pytest.approx(c * rates[0], rel=tables.TOLERANCE, abs=1e-8)
    joined = {row for block in problem.settings.groups for row in block}
    for row, (symbol, term) in enumerate(
        zip(equations.fields.values(), equations.reaction.values(), strict=True)
    ):
        if row and row not in joined:
            decay = np.maximum(-evaluate(term.expression.diff(symbol), known), 0)
            expected = c * rates[row] / (1 + c * decay)
            assert changes[row] == pytest.approx(expected, rel=1e-5, abs=1e-9 * abs(e[row]).max())
    for block in problem.settings.groups:
        slopes = kinetics.jacobians(0.0, e, np.arange(e.shape[1]))[
            np.ix_(range(len(e[0])), block, block)
        ]
        diagonal = np.arange(len(block))
        slopes[:, diagonal, diagonal] = np.minimum(slopes[:, diagonal, diagonal], 0)
        expected = np.linalg.solve(
            np.eye(len(block)) - c * slopes, c * rates[list(block)].T[..., None]
        )
        assert changes[list(block)] == pytest.approx(expected[..., 0].T, rel=1e-5, abs=1e-12)


@pytest.mark.parametrize(
    "formula",
    [
        *(f"{name}(x*y)" for name in SMOOTH_FUNCTIONS if name != "atan2"),
        *("atan2(y, x)", "x^y / (1 + x)^3", "sqrt(x)*abs(y - 0.5)", "max(x, y)^2 + mod(7*x, y)"),
    ],
)
def test_the_derivatives_of_a_program_are_those_of_sympy(formula):
    expression, program = parse(formula, "xy"), Program(())
    values = dict(zip((X, Y), np.random.default_rng(0).uniform(0.1, 0.9, (2, 20)), strict=True))
    seeds = {program.input(X): program.one, program.input(Y): program.number(2)}
    [slope] = program.evaluate(program.derivatives([program.of(expression)], seeds), values)
    assert slope == pytest.approx(evaluate(expression.diff(X) + 2 * expression.diff(Y), values))
    ahead, behind = (
        evaluate(expression, {X: values[X] + h, Y: values[Y] + 2 * h}) for h in (1e-7, -1e-7)
    )
    assert slope == pytest.approx((ahead - behind) / 2e-7, abs=1e-5)


def test_our_exp_and_log_are_right_to_the_last_places():
    program, random = Program(()), np.random.default_rng(0)
    outputs = [program.of(SMOOTH_FUNCTIONS[name](T)) for name in ("exp", "log")]
    builder = Problem("front").system.kinetics._compiler
    special = [0, 1, -1, 709.7, 710, -740, -800, 5e-324, np.inf, -np.inf, np.nan]
    x = np.r_[special, random.uniform(-700, 700, 9999), np.exp(random.uniform(-700, 700, 9999))]
    x = np.r_[x, 1 + random.uniform(-0.4, 0.5, 9999), 1 + 1e-9]
    ours = Pointwise(builder, Routine(program, [program.input(T)], outputs)).given({})(x[None])
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(ours, [np.exp(x), np.log(x)], rtol=6e-16, atol=1e-322)


@pytest.mark.filterwarnings("ignore:.*has no effect")
def test_a_notch_is_no_new_beat_and_each_beat_has_its_own_level():
    """Two beats of a given shape. The first dips below the threshold between spike and dome."""
    corners = [(0, -80), (1, 20), (2, -10), (3, 10), (12, -80), (14, -70), (15, 30), (25, -70)]
    slopes = np.diff(corners, axis=0)
    case = {
        "mesh": POINT,
        "fields": {"u": {"initial": -80, "reaction": 0}},
        "stimulus": [
            {"where": "all", "start": start, "duration": length, "amplitude": rise / length}
            for (start, _), (length, rise) in zip(corners, slopes, strict=False)
        ],
        "time": {"end": 26},
        "output": {"probes": [[0.5]], "activation": 0, "repolarisation": 90},
    }
    for end in (2.5, 13, 26):
        run(case, {"time.end": end}, restart=True)
    beats = table("out/activations.csv")
    assert beats["activation"] == pytest.approx([0.8, 14.7])
    assert beats["recovery"] == pytest.approx([11, 24.9])  # the second starts from -80


@pytest.mark.slow
@pytest.mark.parametrize("shape", ["quadrilateral", "triangle"])
def test_the_niederer_sheet_is_within_twice_the_accuracy(shape):
    run(ROOT / "benchmarks/cases/sheet.toml", {"mesh.cell_type": shape})
    times = table("out/activations.csv")["activation"]
    assert times == pytest.approx(PROBLEMS["sheet"].reference, abs=2 * 0.01 * 41.24)


def test_a_whole_beat_takes_long_steps_on_the_plateau():
    case = {
        "mesh": {"box": [[0], [10]]},
        "model": {"kinetics": "ten-tusscher"},
        "fields": {"u": {"diffusion": 0.1}},
        "stimulus": [{"where": "x < 1", "duration": 2, "amplitude": 50}],
        "time": {"end": 600},
    }
    run(case)
    steps = table("out/steps.csv")
    assert np.median(steps["step"][steps["t"] < 15]) < 0.05
    assert np.count_nonzero((steps["t"] > 50) & (steps["t"] < 250)) < 100
    assert np.count_nonzero(steps["t"] > 400) < 40


LAYERS = {
    "mesh": {"box": [[0], [3]], "cells": 3},
    "space": {"degree": 2},
    "model": {"kinetics": "ten-tusscher"},
    "region": [{"where": "x < 2", "parameters": {"midmyocardial": 1}}],
    "time": {"end": 1},
}


def test_a_scale_multiplies_whatever_the_model_or_a_region_gives():
    case = {
        "mesh": {"box": [[0], [4]], "cells": 4},
        "model": {"parameters": {"k": "2*b", "b": 1}, "scale": {"k": 0.5}},
        "fields": {"u": {"reaction": "k", "initial": 0}},
        "region": [
            {"where": "x > 1", "parameters": {"b": 3}},
            {"where": "x > 2", "scale": {"k": "2*t"}},
            {"where": "x > 3", "parameters": {"k": 10}, "scale": {"k": 7}},
        ],
        "time": {"end": 2},
        "output": {"probes": [[0.5], [1.5], [2.5], [3.5]]},
    }
    run(case, {"space.degree": 2})
    assert table("out/probes.csv")["u"][-4:] == pytest.approx([2, 6, 12, 140], rel=1e-4)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"model.parameters.g_Ks": 0.2}, r"region\[0\]: midmyocardial has no effect.*g_Ks = 0.5"),
        ({"region[0].parameters.g_Ks": 0.2}, "midmyocardial has no effect"),
        ({"model.parameters.endocardial": 1}, "both on in the same place"),
        ({"model.scale.g_Kx": 0.5}, "model.scale.g_Kx: .* Did you mean"),
    ],
)
def test_keys_that_cancel_or_contradict_each_other_are_refused(changes, message):
    fhn.Simulation(fhn.load_case(LAYERS, {"model.scale.g_Ks": 0.5}))
    with pytest.raises(fhn.InputError, match=message):
        fhn.Simulation(fhn.load_case(LAYERS, changes))


@pytest.mark.parametrize("kinetics", ["hodgkin-huxley", "bueno-orovio"])
def test_a_preset_stays_where_it_starts(kinetics):
    first, *_, last = fhn.Simulation(
        {"mesh": POINT, "model": {"kinetics": kinetics}, "time": {"end": 30}}
    )
    for name in PRESETS[kinetics].reaction:
        assert last[name].x.array == pytest.approx(first[name].x.array, abs=1e-8)
