"""What a model file means: CellML's units and MathML, and the guesses of its parts."""

import math
import warnings
from pathlib import Path

import numpy as np
import pytest
import sympy
from lxml import etree
from support import command, table, write_case

import fhn_dolfinx as fhn
from fhn_dolfinx.case.equations import Equations
from fhn_dolfinx.formulas.parsing import parse
from fhn_dolfinx.formulas.symbolic import T, evaluate
from fhn_dolfinx.model.mathml import NAMESPACE, formula

UNITS = """
<units name="ms"><unit units="second" prefix="milli"/></units>
<units name="mV"><unit units="volt" prefix="milli"/></units>
<units name="cell" {base}/>
<units name="kilocell"><unit units="cell" prefix="kilo"/></units>
"""


def case_of(name, text, **keys):
    Path(name).write_text(text)
    return {"mesh": {"box": [[0], [1]]}, "model": {"file": name, **keys}, "time": {"end": 1}}


def read(name, text, time=0.0, **keys):
    """The rates at the first state, in mV and ms, and the warnings about the file."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        equations = Equations(fhn.load_case(case_of(name, text, **keys)))
    values = {T: time, **dict(zip(equations.fields.values(), equations.rest_guess(), strict=True))}
    rates = {
        field: float(evaluate(equations.expanded(rate).expression, values))
        for field, rate in equations.reaction.items()
    }
    return rates, " ".join(str(x.message) for x in caught if "model.file" in str(x.message))


def mathml(tree):
    if isinstance(tree, tuple):
        return f"<apply><{tree[0]}/>{''.join(map(mathml, tree[1:]))}</apply>"
    if not isinstance(tree, str):
        return f'<cn cellml:units="dimensionless">{tree}</cn>'
    return tree if tree.startswith("<") else f"<ci>{tree}</ci>"


def diff(name):
    return ("diff", "<bvar><ci>time</ci></bvar>", name)


def component(name, variables, *equations):
    lines = "".join(f"<variable {variable}/>" for variable in variables)
    body = "".join(mathml(("eq", *sides)) for sides in equations)
    math = f'<math xmlns="http://www.w3.org/1998/Math/MathML">{body}</math>'
    return f'<component name="{name}">{lines}{math}</component>'


def cellml(body, version="2.0"):
    url = f"http://www.cellml.org/cellml/{version}#"
    units = UNITS.format(base="" if version == "2.0" else 'base_units="yes"')
    return f'<model name="m" xmlns="{url}" xmlns:cellml="{url}">{units}{body}</model>'


def cell(rate, *variables, start='initial_value="-7"'):
    own = ['name="time" units="ms"', f'name="V" units="mV" {start}', *variables]
    return component("membrane", own, (diff("V"), rate))


def choice(value, condition, otherwise=None):
    last = "" if otherwise is None else f"<otherwise>{mathml(otherwise)}</otherwise>"
    return f"<piecewise><piece>{mathml(value)}{mathml(condition)}</piece>{last}</piecewise>"


def test_every_operator_and_constant_has_its_meaning():
    small = ("divide", "V", 10)  # V is -7
    degree = "<degree>{}</degree>".format
    cases = [
        *[(("plus", "V", 1, 2), -4), (("plus", "V"), -7), (("minus", "V"), 7)],
        *[(("minus", 1, ("minus", "V", 2)), 10), (("times", "V", 2, 3), -42), (("times", 2), 2)],
        *[(("power", "V", 2), 49), (("abs", "V"), 7), (("exp", "V"), math.exp(-7))],
        *[(("root", 9), 3), (("root", degree(mathml(3)), ("minus", "V", 1)), -2)],
        (("root", degree(mathml(("plus", "V", 11))), 16), 2),
        *[(("ln", 2), math.log(2)), (("log", 1000), 3)],
        (("log", f"<logbase>{mathml(('minus', 'V'))}</logbase>", 49), 2),
        *[(("floor", small), -1), (("ceiling", small), 0), (("quotient", "V", 2), -3)],
        *[(("rem", "V", 3), -1), (("rem", 7, -3), 1), (("rem", "V", -3), -1)],
        *[(("min", 1, "V", 2), -7), (("max", "V", 1, 2), 2), (("max", "V", 1), 1)],
        *[(("factorial", ("plus", "V", n + 7)), math.factorial(n)) for n in (0, 1, 2, 7, 20)],
        *[(("eq", "V", -7, -7), 1), (("neq", "V", 1), 1), (("lt", "V", 2, 1), 0)],
        *[(("gt", 2, 1, "V"), 1), (("leq", "V", -7), 1), (("geq", "V", 0), 0)],
        *[(("and", "<true/>", "<true/>", "<false/>"), 0), (("or", "<false/>", "<true/>"), 1)],
        *[(("xor", *["<true/>"] * 3), 1), (("xor", *["<true/>"] * 2), 0), (("not", "<true/>"), 0)],
        *[("<pi/>", math.pi), ("<exponentiale/>", math.e), (("min", "V", "<infinity/>"), -7)],
        (choice(1, ("lt", "V", 0), "<notanumber/>"), 1),
        (f"<semantics>{mathml('V')}<annotation>a</annotation></semantics>", -7),
        *[('<cn type="e-notation"> 1.5 <sep/> -2 </cn>', 0.015), ('<cn base="2">10.1</cn>', 2.5)],
        *[('<cn type="rational">1<sep/>4</cn>', 0.25), ('<cn type="integer" base="16">F</cn>', 15)],
    ]
    for name in (x + h for x in ("sin", "cos", "tan", "sec", "csc", "cot") for h in ("", "h")):
        value = float(getattr(sympy, name)(-0.7))
        angle = 0.7 if name.startswith(("cos", "sec")) else -0.7
        cases += [((name, small), value), (("arc" + name, (name, small)), angle)]
    states = [f'name="w{n}" units="dimensionless" initial_value="0"' for n in range(len(cases))]
    own = ['name="time" units="ms"', 'name="V" units="mV" initial_value="-7"', *states]
    rates = [(diff(f"w{n}"), tree) for n, (tree, _) in enumerate(cases)]
    found, _ = read("a.cellml", cellml(component("c", own, (diff("V"), 0), *rates)), voltage="V")
    for n, (tree, value) in enumerate(cases):
        assert found[f"w{n}"] == pytest.approx(value, rel=1e-12), tree


@pytest.mark.parametrize(
    ("name", "points"),
    [
        *((name, [-2, 1e-12, 0.3]) for name in ("sin", "tan", "sinh", "arctan")),
        *((name, [-400, -2, 1e-12, 400]) for name in ("tanh", "coth", "arcsinh")),
        *((name, [-2, 0.3, 30]) for name in ("cos", "sec", "csc", "cot", "cosh", "sech", "csch")),
        *((name, [-0.9, 0.3]) for name in ("arcsin", "arccos", "arctanh", "arccsch")),
        *((name, [1.1, 30]) for name in ("arccosh", "arcsec", "arccsc", "arccot", "arccoth")),
    ],
    ids=str,
)
def test_a_function_has_its_values_and_slopes(name, points):
    element = etree.fromstring(f'<math xmlns="{NAMESPACE[1:-1]}">{mathml((name, "x"))}</math>')[0]
    ours, x = parse(formula(element, str, None), ["x"]), sympy.Symbol("x")
    exact = getattr(sympy, name.replace("arc", "a"))(x)
    for point in points:
        for found, true in (ours, exact), (ours.diff(x), exact.diff(x)):
            value = float(true.evalf(30, subs={x: point}))
            assert evaluate(found, {x: point}) == pytest.approx(value, rel=1e-10, abs=1e-30)


@pytest.mark.parametrize(
    ("name", "stored"), [("sinh", "a3a094ec3456f938"), ("sech", "a91ab3a978e7db38")]
)
def test_a_model_keeps_the_fingerprint_that_release_9fb1fe7_gave_it(name, stored):
    case = case_of("a.cellml", cellml(cell((name, ("tanh", "V")))))
    assert fhn.load_case(case).kinetics.fingerprint == stored


@pytest.mark.slow
@pytest.mark.parametrize("backend", ["forms", "kernels"])
def test_constants_that_are_not_finite_may_stand_in_a_branch(backend):
    rate = choice(("min", ("minus", "V"), "<infinity/>"), ("lt", "V", 1000), "<notanumber/>")
    case = case_of("a.cellml", cellml(cell(rate))) | {"fields": {"u": {"diffusion": 1}}}
    *_, last = fhn.Simulation(case | {"solver": {"backend": backend}})
    assert last["u"].x.array == pytest.approx(-7 / math.e, rel=2e-2)


def connected(version, unit="volt", own="mV", reverse=False):
    """V' = 2 mV/ms. The gate counts seconds, and has n' = V and k' = V'."""
    out, into = (f'public_interface="{x}"' for x in ("out", "in"))
    pair = 'component_1="membrane" component_2="gate"'
    head = f"<connection><map_components {pair}/>"
    if version == "2.0":
        out = into = 'interface="public"'
        head = f"<connection {pair}>"
    membrane = [
        f'name="time" units="ms" {out}',
        f'name="V" units="{own}" initial_value=" -80" {out}',
    ]
    gate = [f'name="time" units="second" {into}', f'name="V" units="{unit}" {into}']
    gate += [f'name="{x}" units="dimensionless" initial_value="0"' for x in "nk"]
    parts = [
        component("membrane", membrane, (diff("V"), 2)),
        component("gate", gate, (diff("n"), "V"), (diff("k"), diff("V"))),
    ]
    maps = "".join(f'<map_variables variable_1="{x}" variable_2="{x}"/>' for x in ("time", "V"))
    return cellml("".join(parts[:: -1 if reverse else 1]) + f"{head}{maps}</connection>", version)


@pytest.mark.parametrize("reverse", [False, True])
@pytest.mark.parametrize("version", ["1.0", "2.0"])
@pytest.mark.parametrize("units", [("volt", "mV"), ("kilocell", "cell")])
def test_units_are_converted_across_connections(version, units, reverse):
    keys = {"voltage": "membrane.V", "voltage_unit": "mV"}
    rates, warned = read("a.cellml", connected(version, *units, reverse), **keys)
    assert rates == pytest.approx({"u": 2, "n": -80e-6, "k": 2e-3})
    assert not warned


@pytest.mark.parametrize(
    ("text", "named"),
    [
        (connected("1.0", "metre"), r"gate\.V in metre"),
        (connected("1.0", "kelvin", "celsius"), r"gate\.V in kelvin"),
        (connected("2.0", "cell", "dimensionless"), r"gate\.V in cell"),
        (cellml(cell("g", 'name="g" units="mV"')), r"membrane\.g has no value"),
        (cellml(cell(1, start=""), "1.0"), r"membrane\.V: this state has no initial value"),
        (cellml(cell("g", 'name="g" units="mV" initial_value="V"')), "no constant"),
        (cellml(cell(("gcd", 4, 6))), "<gcd>"),
        (cellml(cell("<cn>1 000</cn>")), "no real number"),
        (cellml(cell(diff("V"))), r"derivative of membrane\.V depends on itself"),
        (cellml(cell("<notanumber/>")), r"membrane\.V: its equation gives infinity or no"),
        (cellml(cell(("times", "V", "<cn>1e400</cn>"))), r"membrane\.V: its equation gives"),
        (cellml(cell(("divide", 1, 0))), r"membrane\.V: .* no finite"),
    ],
    ids=lambda text: "" if text.startswith("<model") else text,
)
def test_what_has_no_meaning_is_refused_by_name(text, named):
    with pytest.raises(fhn.InputError, match=named):
        read("a.cellml", text)


def mmt(lines, starts="c.V = -20"):
    return (
        f"[[model]]\n{starts}\n[c]\nt = 0 in [ms] bind time\n{lines}\n[[protocol]] # one\n1 1 1 0 0"
    )


LEAK = "dot(V) = -(V + 80)/10 - {}\n    in [mV]\n".format
PULSE = "if(t < 1, -3, 0)"
ODE = """
states(V=ScalarParam(-20, unit="mV"))
parameters(k=ScalarParam({}, unit="{}"))
dV_dt = -k*(V + 80)
"""
CLAMP = "on = 0\nV = if(on == 1, -35, W) in [mV]\ndot(W) = -(V + 80)/10\n    in [mV]"
UNUSED = 'id="a" name="g" units="mV"', 'id="a" name="k" units="mV" initial_value="1"'
TWO_PULSES = mmt(LEAK("a - b") + f"a = {PULSE}\nb = {PULSE}")
FALLING = mmt("dot(V) = -V*(V + 15)*(V + 100)/1000\ndot(n) = V", "c.V = 0\nc.n = 0")
TIME_BY_NAME = cellml(cell("k", UNUSED[1])).replace('"time" ', '"time" initial_value="k" ')


@pytest.mark.parametrize(
    ("name", "text", "keys", "rate", "warning"),
    [
        ("a.mmt", mmt(LEAK("i_stim") + f"i_stim = {PULSE}"), {}, -6, None),
        ("a.mmt", mmt(LEAK("i_stim") + f"i_stim = {PULSE}"), {"stimulus": "none"}, -3, None),
        ("a.mmt", mmt(LEAK("i") + f"i = {PULSE} in [A/F]"), {}, -6, "model.stimulus"),
        ("a.mmt", mmt(LEAK("i") + f"i = {PULSE}"), {}, -3, "model.stimulus"),
        ("a.mmt", mmt(LEAK("i") + f"i = {PULSE}"), {"stimulus": "i"}, -6, None),
        ("a.mmt", mmt(LEAK("i_app") + "i_app = -3"), {}, -6, "model.stimulus"),
        ("a.mmt", mmt(LEAK("i_st") + "i_st = -3"), {}, -3, None),
        ("a.mmt", mmt(LEAK("i_stim") + "i_stim = V/20"), {}, -5, None),
        ("a.mmt", mmt(LEAK("i") + "i = V/20 label stimulus_current"), {}, -5, "stays on"),
        ("a.mmt", mmt(LEAK("stim*V/20") + "stim = exp(-t)"), {}, -5, "depends on the time"),
        ("a.mmt", mmt(CLAMP, "c.W = -20"), {"voltage": "V"}, -6, None),
        ("a.mmt", mmt(CLAMP, "c.W = -20"), {}, -6, None),
        ("a.mmt", mmt("V = -20 in [mV]\ndot(n) = V", "c.n = 0"), {}, 0, "prescribes"),
        ("a.mmt", mmt("dot(V) = -6\ndot(n) = V", "c.V = -20\nc.n = 0"), {}, -6, "model.voltage"),
        ("a.mmt", mmt(LEAK("f(1)"), "f(x) = x\nc.V = -20"), {}, -7, "Myokit warns"),
        ("a.ode", ODE.format(0.1, "ms**-1"), {}, -6, None),
        ("a.ode", ODE.format(100, "1/s"), {}, -6, "model.time_unit"),
        ("a.ode", ODE.format(0.1, "mS/uF"), {}, -6, "model.time_unit"),
        ("a.ode", ODE.format(100, "1"), {"time_unit": "s"}, -6, None),
        ("a.cellml", cellml(cell("k", *UNUSED)), {}, 1, "membrane.g"),
        ("a.cellml", cellml(cell("g", *UNUSED)), {"stimulus": "g"}, 0, None),
        ("a.cellml", cellml(cell(choice(1, ("gt", "V", 0)))), {}, 0, "<otherwise>"),
        ("a.mmt", mmt(LEAK("i_stim") + f"i_stim = {PULSE} + 2"), {}, -6, "between pulses"),
        ("a.mmt", TWO_PULSES, {"stimulus": "a"}, -3, "still depends on the time, in c.b."),
        ("a.mmt", TWO_PULSES, {"stimulus": ["a", "b"]}, -6, None),
        ("a.mmt", mmt(LEAK("0")), {"voltage": "-c.V"}, 6, None),
        ("a.mmt", FALLING, {}, 0, 'taken for the voltage. Set model.voltage = "-c.V"'),
        ("a.mmt", mmt("V = -20 in [mV]\ndot(n) = V", "c.n = 0"), {"voltage": "V"}, 0, "prescribes"),
        ("a.mmt", mmt("dot(V) = 1", "c.V = -0.08"), {}, 1, "model.voltage_unit"),
        ("a.mmt", mmt("dot(V) = 1", "c.V = -0.08"), {"voltage_unit": "V"}, 1000, None),
        ("a.cellml", cellml(cell("i_app", 'name="i_app" units="mV"')), {}, 0, '"membrane.i_app".'),
        ("a.cellml", TIME_BY_NAME, {}, 1, "not at k"),
    ],
    ids=lambda x: " ".join(x.split())[-45:] if isinstance(x, str) else str(x),
)
def test_a_guess_is_certain_or_a_warning(name, text, keys, rate, warning):
    rates, warned = read(name, text, **keys)
    assert rates["u"] == pytest.approx(rate)
    assert warning in warned if warning else not warned


def test_a_voltage_in_another_unit_is_warned_of_or_refused():
    assert "no known unit" in read("a.mmt", mmt("dot(V) = 1\n    in [mol]"), voltage="V")[1]
    with pytest.raises(fhn.InputError, match=r"model\.voltage_unit"):
        read("a.mmt", mmt("dot(V) = 1\n    in [mV]"), voltage="V", voltage_unit="V")


def test_equal_candidates_for_the_voltage_are_refused():
    with pytest.raises(fhn.InputError, match=r"c\.u or c\.v could be.*model\.voltage"):
        read("a.mmt", mmt("dot(u) = v\ndot(v) = -u", "c.u = 0\nc.v = 1"))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*prescribes")
def test_a_single_cell_runs_under_the_clamp_of_its_file():
    text = mmt("V = -20 in [mV]\ndot(n) = V", "c.n = 0")
    command("cell", write_case(case_of("a.mmt", text)))
    assert list(table("results/case-cell/cell.csv")[-1]) == pytest.approx([1, -20, -20])


FROM_CONSTANT = mmt(LEAK("0") + "V0 = -80", "c.V = c.V0 + 10")


def test_an_initial_value_follows_its_constant():
    assert read("a.mmt", FROM_CONSTANT, parameters={"V0": -30})[0]["u"] == pytest.approx(-6)


@pytest.mark.slow
def test_an_initial_value_follows_a_constant_that_varies_in_space():
    case = case_of("a.mmt", FROM_CONSTANT, parameters={"V0": "-30*x"})
    u = next(iter(fhn.Simulation(case | {"fields": {"u": {"diffusion": 1}}})))["u"]
    x = u.function_space.tabulate_dof_coordinates()[:, 0]
    assert np.allclose(u.x.array, 10 - 30 * x, atol=1e-3)
