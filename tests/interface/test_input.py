"""Case files, formulas and probe lists: what is accepted, and how the rest is refused."""

import math
from itertools import pairwise
from pathlib import Path

import pytest
import sympy
from hypothesis import given, settings
from hypothesis import strategies as st
from support import MESHES, run, table, write_case

import fhn_dolfinx as fhn
from fhn_dolfinx.case.builtin import BUILT_IN
from fhn_dolfinx.case.points import load_points
from fhn_dolfinx.case.schema import Stimulus, Time
from fhn_dolfinx.formulas.parsing import parse
from fhn_dolfinx.formulas.symbolic import evaluate
from fhn_dolfinx.stepping.grids import Grid, segments

SMALL = {
    "mesh": {"box": [[0, 0], [1, 1]], "cells": 4},
    "space": {"degree": 2},
    "fields": {"u": {"diffusion": 0.01}},
    "time": {"end": 1, "step": 0.25},
}
PULSE = {"where": "all", "duration": 0.1, "amplitude": 1}


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"time.stpe": 1}, 'time.stpe: unknown key. Did you mean "step"'),
        ({"fields.u.difusion": 1}, 'fields.u.difusion: unknown key. Did you mean "diffusion"'),
        ({"fields.u.diffusion": {"along": 1, "acros": 1}}, 'diffusion.acros: .*"across"'),
        ({"mesh.degree": 3}, "belongs in another table: space.degree"),
        ({"space.degree": 9}, "space.degree: should be less than or equal to 8"),
        ({"space.degree": True}, "space.degree: should be a valid integer"),
        ({"time.end": math.inf}, "time.end: should be a finite number"),
        ({"time.end": None}, "time.end: this key is required"),
        ({"time.step": 2}, "time.step: 2.0 is longer than the run"),
        ({"time.step": 0.1, "time.tolerance": 1e-3}, "time.step and time.tolerance exclude"),
        ({"time.order": 3}, "time.order: only"),
        ({"time.method": "leapfrog", "time.reaction": "implicit"}, "leapfrog is explicit"),
        ({"time.allow_unstable": True}, "time.allow_unstable: only"),
        ({"mesh": {"box": [0, 1], "file": "a.msh"}}, "mesh.box and mesh.file exclude"),
        ({"mesh.cells": [4]}, "mesh.cells: the box has 2"),
        ({"mesh.cells": 10**6}, "unknowns need about .* GB"),
        ({"mesh.file": MESHES / "cube.msh", "mesh.refine": 12}, "unknowns need about .* GB"),
        ({"space.collocation": "lobatto"}, 'on a triangle. Use "gauss"'),
        ({"fields.u.diffusion": -1}, "fields.u.diffusion: .*negative"),
        ({"fields.u.diffusion": "x - 0.5"}, "fields.u.diffusion: .*negative.* at x = "),
        ({"fields.u.diffusion": "1 + t"}, "may not depend on time"),
        ({"fields.u.diffusion": {"along": 2, "across": 1}}, "mesh.fibres: "),
        ({"fields.u.initial": "sqrt(x - 0.5)"}, "fields.u.initial: .*NaN.* at x = "),
        ({"fields.u.source": "log(x - 0.5 - t)"}, "fields.u.source: .*NaN"),
        (
            {"fields.u.reaction": "1/u", "fields.u.initial": 0, "fields.v.initial": 0},
            "fields.u.reaction: .*NaN",
        ),
        ({"fields.u.initial": "thetta3"}, 'unknown name "thetta3". Did you mean "theta3"'),
        ({"fields.w.diffusion": 1}, "fields.w: .*Give fields.w.reaction"),
        ({"fields": {"a;b": {"reaction": 0}}}, "no valid name"),
        ({"model.parameters.epsilom": 1}, 'epsilom: no formula uses it.*"epsilon"'),
        ({"model.parameters": {"theta1": "theta2", "theta2": "theta1"}}, "circular"),
        ({"model.kinetics": "barkly"}, 'Did you mean "barkley"'),
        ({"model.manufactured": True}, "needs fields.u.exact"),
        ({"boundary": [{"robin": {"u": -1}}]}, r"boundary\[0\].robin.u: .*negative"),
        ({"boundary": [{"robin": {"u": 1}, "value": {"u": 0}}]}, "value excludes robin"),
        ({"boundary": [{"flux": {"v": 1}}]}, "v does not diffuse"),
        (
            {"boundary": [{"where": "x > 2", "value": {"u": 0}}]},
            r"boundary\[0\].where: .*selects nothing",
        ),
        (
            {
                "mesh.file": MESHES / "ventricle.msh",
                "boundary": [{"where": "endo", "value": {"u": 0}}],
            },
            r'boundary\[0\].where: the mesh has no boundary "endo". It has ENDO \(2\), EPI \(3\)',
        ),
        (
            {"region": [{"where": "x > 2", "diffusion": {"u": 0}}]},
            r"region\[0\].where: .*selects nothing",
        ),
        ({"stimulus": [PULSE | {"where": "x > 2"}]}, r"stimulus\[0\].where: .*selects nothing"),
        ({"stimulus": [PULSE | {"count": 3}]}, "need a period"),
        ({"stimulus": [PULSE | {"field": "w"}]}, 'no field "w"'),
        ({"output.every": 1e-9}, "output.every: .*limit"),
        ({"output.probes": [[0.5, 0.5], [3, 0]]}, "probe 1 .* is outside the mesh"),
        ({"output.probe_every": 0.1}, "there are no output.probes"),
        ({"solver.petsc": {"ksp_typ": "cg"}}, "solver.petsc.ksp_typ: PETSc does not use"),
        ({"solver.petsc": {"pc_type": "jacobi", "pc_gamg_threshold": 0.1}}, "pc_gamg_threshold"),
        ({"solver.petsc": {"pc_type": "magic"}}, "solver.petsc: .*magic"),
    ],
)
def test_a_mistake_is_named_before_anything_is_written(changes, message):
    with pytest.raises(fhn.InputError, match=f"^case.toml: .*{message}"):
        run(write_case(SMALL), changes)
    assert not Path("out").exists()


@pytest.mark.parametrize(
    "changes",
    [
        {"mesh.fibres": [1, 0]},
        {"boundary": [{"robin": {"v": 1}}]},
        {"boundary": [{"value": {"u": 1}}, {"value": {"u": 0}}]},
        {"stimulus": [PULSE | {"start": 5}]},
    ],
)
def test_a_key_without_effect_is_reported(changes):
    with pytest.warns(fhn.CaseWarning, match="has no effect"):
        run(SMALL, changes)


@pytest.mark.parametrize(
    "formula",
    [
        "__import__('os').system('touch hacked')",
        "x.__class__",
        "(lambda: 1)()",
        "[x for x in (1,)]",
        "'a'",
        "exp(x=1)",
        "x # y",
        "9^9^9^9",
        "(9 + x - x)^9^9^9",
        "exp(exp(exp(99)))",
        "1/0",
        "x/0",
        "(-1)^0.5",
        "1" * 5000,
        "-" * 5000 + "x",
        "(" * 1000 + "x" + ")" * 1000,
        "sin(" * 100 + "x" + ")" * 100,
        "x + " * 5000 + "x",
        "",
    ],
    ids=lambda formula: formula[:20],
)
def test_a_formula_cannot_run_code_or_take_long(formula):
    with pytest.raises(fhn.InputError, match=r"fields\.u\.initial"):
        fhn.load_case(SMALL, {"fields.u.initial": formula})
    assert not Path("hacked").exists()


def test_long_formulas_that_users_write_are_accepted():
    series = " + ".join(f"cos({k}*x)/{k * k}" for k in range(1, 300))
    assert float(evaluate(parse(series, "x"), {sympy.Symbol("x"): 0})) == pytest.approx(
        1.6416, abs=1e-4
    )
    ladder = "".join(f"where(x < {k}, {k}, " for k in range(40)) + "0" + ")" * 40
    assert evaluate(parse(ladder, "x"), {sympy.Symbol("x"): 30.5}) == 31


X, Y = 0.7, -1.3
_UNARY = {
    "-({})": lambda a: -a,
    "sin({})": math.sin,
    "abs({})": abs,
    "tanh({})": math.tanh,
    "({})^2": lambda a: a * a,
}
_BINARY = {
    "({}) + ({})": lambda a, b: a + b,
    "({}) - ({})": lambda a, b: a - b,
    "({})*({})": lambda a, b: a * b,
    "({})/(1 + ({})**2)": lambda a, b: a / (1 + b * b),
    "max({}, {})": max,
    "min({}, {})": min,
    "where(x > y and not y >= 0, {}, {})": lambda a, b: a,
    "where(0 < x <= 0.5 or y == 1, {}, {})": lambda a, b: b,
    "where(({}) < ({}) + 0.01234, 2, -3)": lambda a, b: 2 if a < b + 0.01234 else -3,
}


def applied(operations, *operands):
    def apply(template, *parts):
        return template.format(*(text for text, _ in parts)), operations[template](
            *(x for _, x in parts)
        )

    return st.builds(apply, st.sampled_from(sorted(operations)), *operands)


formulas = st.recursive(
    st.sampled_from(
        [("x", X), ("y", Y), ("pi", math.pi), ("2", 2), ("0", 0), ("1e-1", 0.1), ("-2^2", -4)]
    ),
    lambda inner: applied(_UNARY, inner) | applied(_BINARY, inner, inner),
    max_leaves=10,
)


@settings(max_examples=300)
@given(formulas)
def test_formulas_against_a_reference_evaluation(pair):
    text, expected = pair
    values = dict(zip(sympy.symbols("x y"), (X, Y), strict=True))
    assert evaluate(parse(text, "xy"), values) == pytest.approx(expected, rel=1e-9, abs=1e-9)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "cp1252", "shift-jis"])
def test_a_case_file_as_notepad_saves_it(encoding):
    text = "# 5° ± 1\n" + BUILT_IN["front"].read_text()
    path = Path("mon cas é.toml")
    path.write_bytes(text.replace("\n", "\r\n").encode(encoding))
    assert fhn.load_case(path).as_dict() == fhn.load_case("front").as_dict()


@pytest.mark.filterwarnings("ignore")
@settings(max_examples=300)
@given(st.sampled_from(sorted(BUILT_IN)), st.data())
def test_a_damaged_case_loads_or_gives_our_own_error(name, data):
    text = BUILT_IN[name].read_text()
    at = data.draw(st.integers(0, len(text)))
    junk = data.draw(
        st.sampled_from(["", "-", '"', "[", "]", "\n", "0", "e999", ".", "=", "{}", "\0"])
    )
    Path("damaged.toml").write_text(text[:at] + junk + text[at + data.draw(st.integers(0, 30)) :])
    try:
        assert fhn.load_case("damaged.toml").time.end > 0
    except fhn.InputError as error:
        assert str(error).startswith("damaged.toml: ")


@pytest.mark.parametrize(
    "text",
    [
        "x,y\n0.5,0.25\n1,0.125\n",
        "0.5,0.25\n1,0.125",
        "X;Y\r\n0,5;0,25\r\n;\r\n1;0,125\r\n",
        "0,5;0,25\n1;0,125\n",
        'name,x,y\n"two\nlines",0.5,0.25\n"5"" away",1,0.125\n',
        "0,5\t0,25\n1\t0,125\n",
        "0,5 0,25\n1,0 0,125\n",
        "  0.5   0.25\n\n 1  0.125\n",
        "sep=;\nProbes, café;;\n\nname;y (mm);x (mm)\nA;0,25;0,5\nB;0,125;1\n",
        'My probes\n"x","y","note"\n"0,5","0,25","a, b"\n1,"0,125",\n',
        "# x y\n0.5 0.25\n# another\n1 0.125\n",
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_probe_lists_from_spreadsheets(text, encoding):
    Path("probes.csv").write_bytes(text.encode(encoding))
    assert load_points("probes.csv", "key", 2).tolist() == [[0.5, 0.25, 0], [1, 0.125, 0]]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("x,y\n0,5,0,25\n", "line 2 has more columns"),
        ("0,5,0,25\n", "line 1 has 4 columns"),
        ("x\ty\n1,250\t2\n", 'line 2: "1,250" is ambiguous'),
        ("x,y\n1,2\n1,\n", 'line 3: "" is no finite number'),
        ("x,y\n", "no points"),
    ],
)
def test_an_ambiguous_probe_list_is_refused(text, cause):
    Path("probes.csv").write_text(text)
    with pytest.raises(fhn.InputError, match=f"probes.csv: .*{cause}"):
        load_points("probes.csv", "key", 2)


def test_a_case_copied_from_a_web_page():
    text = 'mesh.box = [[0], [1]]\ntime.end\u00a0=\u00a02\nfields.u.reaction = "1 – u"'
    Path("case.toml").write_text(text, encoding="utf-8")
    state = list(fhn.Simulation("case.toml"))[-1]
    assert state["u"].x.array == pytest.approx(1)  # the rest state


def test_paths_are_relative_to_the_case_file():
    Path("a b é").mkdir()
    Path("a b é/points.csv").write_text("x,y\n0.5,0.5\n")
    run(write_case(SMALL | {"output": {"probes": "points.csv"}}, "a b é/case.toml"))
    assert list(table("out/probes.csv")["t"]) == [0, 0.25, 0.5, 0.75, 1]


@settings(max_examples=100)
@given(
    st.sampled_from([0.0, 500.0, 1e6]),
    st.floats(1e-3, 1),
    st.floats(1, 3),
    st.sampled_from([{"step": 1e5}, {"step": 0.37}, {"intervals": 7}]),
)
def test_time_grids_hit_every_stop(start, duration, period, grid):
    stimulus = Stimulus(
        where="all", amplitude=1.0, start=start, duration=duration, period=period, count=3
    )
    time = Time(end=start + 10, **grid)
    parts = list(segments([stimulus], time.end))
    assert (parts[0].start, parts[-1].end) == (0, time.end)
    assert all(a.end == b.start for a, b in pairwise(parts))
    assert sum(p.end - p.start for p in parts if p.active[0]) == pytest.approx(
        3 * duration, abs=1e-8
    )
    for part in parts:
        steps = Grid(time, part.start, part.end, fewest=2)
        assert (steps.time(0), steps.time(steps.count)) == (part.start, part.end)
        assert 0 < steps.size(steps.count - 1) <= grid.get("step", math.inf) * (1 + 1e-8)
