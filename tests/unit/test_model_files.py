"""Reading cell models, and refusing those that cannot be used."""

import json
import shutil
from pathlib import Path

import model_files
import numpy as np
import pytest
from support import SHARED, command, needs_shared, record, run, table, write_case

import fhn_dolfinx as fhn


def uniform(model, amplitude=22, start=5, end=300, level=0):
    return {
        "mesh": {"box": [[0], [1]]},
        "model": model,
        "fields": {"u": {"diffusion": 0.1}},
        "stimulus": [{"where": "all", "start": start, "duration": 2, "amplitude": amplitude}],
        "time": {"end": end},
        "output": {"probes": [[0.1], [0.9]], "activation": level, "repolarisation": 90},
    }


def assert_beat(rise, duration, probe=0):
    beats = table("out/activations.csv")
    first = beats[beats["probe"] == probe][0]
    assert first["activation"] == pytest.approx(rise, abs=0.02)
    assert first["recovery"] - first["activation"] == pytest.approx(duration, rel=5e-3)


@pytest.mark.parametrize("kind", ["mmt", "cellml-1.0", "cellml-1.1", "cellml-2.0", "ode"])
def test_a_file_runs_in_mv_and_ms_without_its_stimulus(kind):
    run(uniform({"file": model_files.write(kind)}))
    assert_beat(*model_files.beat()[:2])
    assert table("out/probes.csv").dtype.names[5:] == ("u",)
    assert not Path("it-has-run").exists()


# From SciPy's LSODA on files of other authors. Hodgkin and Huxley's
# own voltage is 65 mV above ours.
@pytest.mark.parametrize(
    ("name", "amplitude", "end", "level", "rise", "duration"),
    [
        ("hodgkin-huxley", 10, 50, -15, 11.822586, 2.338974),
        ("bueno-orovio", 0.2, 400, 0.5, 11.929915, 271.250937),
        ("ten-tusscher", 40, 400, 0, 11.118529, 289.241702),
    ],
)
def test_a_preset_has_its_published_beat(name, amplitude, end, level, rise, duration):
    case = uniform({"kinetics": name}, amplitude, 10, end, level)
    if (
        name == "hodgkin-huxley"
    ):  # The reference starts from these values, which are not quite rest.
        for field, value in {"u": -65, "m": 0.05, "h": 0.6, "n": 0.325}.items():
            case["fields"].setdefault(field, {})["initial"] = value
    run(case)
    assert_beat(rise, duration)


def public_models():
    path = SHARED / "models" / "expected.json"
    facts = json.loads(path.read_text()) if path.exists() else {}
    return {name: entry for name, entry in facts.items() if not name.startswith("(")}


@needs_shared
@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*falls when the cell fires")
@pytest.mark.parametrize("name", public_models())
def test_a_public_model_has_its_beat(name):
    facts = public_models()[name]
    protocol = [facts["protocol"][x] for x in ("pulse_dVdt", "pulse_start", "t_end", "cross_level")]
    run(uniform({"file": SHARED / "models" / name}, *protocol))
    assert_beat(facts["reference"]["t_cross"], facts["reference"]["APD90"])
    assert record("out")["model"]["voltage"].lstrip("-") == facts["voltage"]


def test_a_constant_changes_by_its_full_name_by_region_and_by_formula():
    case = uniform({"file": model_files.write("mmt"), "parameters": {"ik": {"g": "0.4 + 0*x"}}})
    case["region"] = [{"where": "x > 0.5", "parameters": {"ik.g": "0.5 + x/9"}}]
    run(case, {"fields.u.diffusion": 0, "output.fields": ["ina.h", "V"], "mesh.cells": 10})
    assert_beat(*model_files.beat(0.4)[:2])
    assert_beat(*model_files.beat(0.6)[:2], probe=1)
    assert table("out/probes.csv").dtype.names[5:] == ("h", "u")


def test_a_voltage_that_falls_is_turned_round():
    text = """
    states(V = 0, w = 0)
    parameters(a = 15)
    dV_dt = -V*(V + a)*(V + 100)/1000 + w
    dw_dt = -0.05*V - 0.05*w
    """
    model = {"file": model_files.write("ode", text)}
    with pytest.warns(fhn.CaseWarning, match="u is its negative"):
        run(uniform(model, 20, end=10, level=50))
    assert len(table("out/activations.csv")) == 2
    run(uniform(model | {"voltage": "V"}, -20, end=10))
    assert table("out/probes.csv")["u"].min() < -90


@pytest.mark.parametrize(
    ("changes", "named"),
    [
        ({"model.parameters.g": 1}, r'several are called "g".*ik\.g'),
        ({"model.parameters.ik.gg": 1}, r'ik\.gg.*Did you mean "ik\.g"'),
        ({"model.parameters.E_Nb": 1}, 'Did you mean "E_Na"'),
        ({"model.parameters.h": 1}, r"fields\.h\.initial"),
        ({"model.voltage": "ina.i"}, "no differential equation of its own"),
        ({"model.stimulus": "ik.i"}, r"ik\.i depends on the state"),
        ({"model.time_unit": "ms"}, "declares 1000 ms"),
        ({"model.stimulus": "istim"}, r"model\.stimulus.*membrane\.i_stim"),
        ({"model.file": "none.cellml"}, "no such file"),
        ({"model.file": "cell.py"}, r"unknown kind.*\.cellml"),
        ({"output.fields": ["k"]}, r"output\.fields: no field"),
        ({"fields.u.initial": "q"}, "depends on the fields"),
        ({"output.activation": None}, r"output\.activation"),
    ],
)
def test_a_mistake_is_named(changes, named):
    with pytest.raises(fhn.InputError, match=named):
        fhn.load_case(uniform({"file": model_files.write("mmt")}), changes)


CELLML = '<model xmlns="http://www.cellml.org/cellml/1.1#" name="m">{}</model>'


@pytest.mark.parametrize(
    ("name", "text", "named"),
    [
        ("a.cellml", "", "no valid XML"),
        ("a.cellml", "<html/>", "no CellML"),
        ("a.cellml", CELLML.format("<import/>"), "imports other files"),
        ("a.cellml", CELLML.format("<component/>"), "Myokit cannot"),
        (
            "a.cellml",
            '<!DOCTYPE m [<!ENTITY e SYSTEM "secret.txt">]>' + CELLML.format("&e;"),
            "XML entities",
        ),
        ("a.mmt", "[[model]]\n[c]\nx = __import__('os')", "Myokit cannot"),
        ("a.mmt", "[[model]]\nc.y = 1\n[c]\nt = 0 bind time\ndot(y) = -y", r"model\.voltage"),
        ("a.ode", "states(v = 1)\ndv_dt = tanh(v)", "no tanh"),
        ("a.ode", "states(v = 1)\ndv_dt = -k*v", "k is used"),
        ("a.ode", "states(v = 1)\na = b\nb = a\ndv_dt = a", "circular"),
        ("a.ode", "states(v = 9**9**9**9)\ndv_dt = -v", "no finite real number"),
    ],
)
def test_a_file_that_cannot_be_used_is_refused(name, text, named):
    Path("secret.txt").write_text("classified")
    Path(name).write_text(text)
    with pytest.raises(fhn.InputError, match=named) as caught:
        fhn.load_case(uniform({"file": name}))
    assert "classified" not in str(caught.value)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("kind", ["mmt", "cellml-2.0", "ode"])
@pytest.mark.slow
def test_a_damaged_file_loads_or_gives_our_own_error(kind):
    path, random = model_files.write(kind), np.random.default_rng(0)
    lines, refused = path.read_text().splitlines(keepends=True), 0
    for start in random.integers(0, len(lines), 15):
        path.write_text("".join(lines[:start] + lines[start + random.integers(1, 3) :]))
        try:
            fhn.load_case(uniform({"file": path}))
        except fhn.InputError:
            refused += 1
    assert refused


@pytest.mark.slow
def test_a_restart_notices_a_changed_file_but_not_a_moved_one():
    case = uniform({"file": model_files.write("mmt")})
    run(case, {"time.end": 50})
    model_files.write("mmt", model_files.MMT.replace("g = 0.3", "g = 0.31"))
    with pytest.raises(fhn.InputError, match=r"fingerprint of model\.file"):
        run(case, restart=True)
    moved = shutil.move(model_files.write("mmt"), "moved.mmt")
    run(case, {"model.file": moved}, restart=True)
    assert_beat(*model_files.beat()[:2])
    Path(moved).unlink()
    assert Path("out/probes.png") in fhn.plot("out")


def test_prepacing_starts_each_region_from_its_own_paced_cell():
    model = {"file": model_files.write("ode"), "prepace": {"period": 150, "count": 3}}
    case = uniform(model) | {"region": [{"where": "x > 0.5", "parameters": {"g_K": 0.5}}]}
    first = next(iter(fhn.Simulation(case)))
    x = first["u"].function_space.tabulate_dof_coordinates()[:, 0]
    for g_k, node in ((0.3, x.argmin()), (0.5, x.argmax())):
        state = (-83, 0, 0.9)
        for _ in range(3):
            state = model_files.beat(g_k, state, end=150, start=1e-12)[2]
        assert [first[name].x.array[node] for name in "umh"] == pytest.approx(state, abs=0.01)


@pytest.mark.slow
def test_the_cell_command():
    assert "cell.png" in command("cell", write_case(uniform({"file": model_files.write("mmt")})))
    trace = table("results/case-cell/cell.csv")
    assert list(trace[-1]) == pytest.approx([300, *model_files.beat()[2]], abs=1e-4)
    peak = trace["u"].argmax()
    rise = np.interp(0, trace["u"][:peak], trace["t"][:peak])
    assert rise == pytest.approx(model_files.beat()[0], abs=1e-3)
    assert Path("results/case-cell/cell.png").stat().st_size > 5000
