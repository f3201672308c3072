"""What the solver chooses from the accuracy, what it expects, and what it notices as it runs."""

import json
import re
import shutil
from pathlib import Path

import accuracy
import numpy as np
import pytest
from solvers.cable import AXON_FORMULAS, PULSES, speed_and_duration
from support import (
    MESHES,
    ROOT,
    SHARED,
    assert_same_results,
    command,
    mostly_slow,
    needs_shared,
    python,
    record,
    run,
    table,
    write_case,
)

import fhn_dolfinx as fhn
from fhn_dolfinx.case.schema import PLANNED_KEYS
from fhn_dolfinx.planning import memory
from fhn_dolfinx.planning.resolution import spacing_for
from fhn_dolfinx.storage.record import flattened

pytestmark = pytest.mark.filterwarnings("error::fhn_dolfinx.CaseWarning")

NAGUMO = {
    "mesh": {"box": [[0], [100]]},
    "fields": {
        "u": {
            "diffusion": 1,
            "reaction": "u*(1 - u)*(u - 0.1)",
            "exact": "1/(1 + exp((x - 20)/sqrt(2) - 0.4*t))",
        }
    },
    "time": {"end": 100},
}
SHEET = {
    "mesh": {"box": [[0, 0], [60, 60]]},
    "fields": {"u": {"diffusion": 1}},
    "stimulus": [{"where": "x + y < 10", "duration": 2, "amplitude": 0.5}],
    "time": {"end": 20},
}


def planned(case, changes=None):
    return fhn.Simulation(fhn.load_case(case, changes)).case


@pytest.mark.parametrize("goal", accuracy.ACCURACIES)
@pytest.mark.parametrize("place", ["line", "triangles"])
@pytest.mark.parametrize("kinetics", PULSES)
@pytest.mark.slow
def test_speed_and_duration_are_within_twice_the_accuracy(kinetics, place, goal):
    assert np.abs(accuracy.errors(kinetics, place, goal)).max() < 2 * goal


@pytest.mark.parametrize("goal", accuracy.ACCURACIES[:2])
@pytest.mark.slow
def test_the_same_on_tetrahedra(goal):
    assert np.abs(accuracy.errors("aliev-panfilov", "tetrahedra", goal)).max() < 2 * goal


@pytest.mark.slow
def test_a_long_axon_conducts_at_its_true_speed():
    """Its front is 1/700 of its length, and shows only once the gates move."""
    rest = dict(zip(AXON_FORMULAS, PULSES["hodgkin-huxley"].rest, strict=True))
    fields = {name: {"initial": rest[name], "reaction": AXON_FORMULAS[name]} for name in rest}
    case = {
        "mesh": {"box": [[0], [100]]},
        "fields": fields | {"u": fields["u"] | {"diffusion": 0.336}},
        "stimulus": [{"where": "x < 1", "duration": 0.5, "amplitude": 100}],
        "time": {"end": 13},
        "output": {"probes": [[5], [15]], "activation": 0},
    }
    run(case)
    speed = 10 / np.diff(table("out/activations.csv")["activation"])
    assert speed == pytest.approx(0.336**0.5 * speed_and_duration("hodgkin-huxley")[0], rel=2e-3)


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"fields.u.exact": None, "fields.u.initial": 0, "boundary": [{"flux": {"u": 0.3}}]},
        {"fields.u.reaction": "u*(1 - u)*(u - 0.9)"},
        {"fields.u.reaction": "-u*(1 + u)*(u + 0.1)", "fields.u.exact": "-(x < 20)"},
    ],
    ids=["from data", "from an inflow", "retreating", "downwards"],
)
def test_the_front_is_found_however_it_starts(changes):
    front = fhn.Simulation(fhn.load_case(NAGUMO, changes))._problem.plan.front
    assert front["speed"] == pytest.approx(0.32**0.5, rel=0.05)
    assert front["rise_length"] == pytest.approx(2**0.5 * np.log(81), rel=0.05)


@pytest.mark.parametrize("error", mostly_slow([1e-2, 1e-3, 1e-4], 1e-3))
@pytest.mark.parametrize("degree", mostly_slow(range(1, 9), 1, 2, 4, 6))
def test_the_table_of_errors_is_that_of_nagumos_front(degree, error):
    """The tabled error is the drift in the speed, plus its wobble over 14 widths of the front."""
    width, speed = 2**0.5, 0.32**0.5  # These are exact.
    size = spacing_for(error, degree) * degree * width
    cells = int(110 / size)
    x = np.linspace(34, 82, 97)
    changes = {
        "accuracy": error,
        "mesh": {"box": [[0], [cells * size]], "cells": cells},
        "space": {"degree": degree, "collocation": "lobatto"},
        "time": {"end": 120, "step": 0.1, "method": "bdf", "order": 4},
        "solver.tolerance": 1e-8,
        "output.probes": x[:, None].tolist(),
        "output.activation": 0.5,
    }
    run(NAGUMO, changes)
    lag = speed * table("out/activations.csv")["activation"] - (x - 20)
    # The lag is a steady drift plus a wobble within each cell, which cancels over whole cells.
    shift = size * (np.ptp(x) / 2 // size)
    starts = x + shift <= x[-1]
    drift = (np.interp(x + shift, x, lag) - lag)[starts].mean() / shift
    wobble = np.ptp(lag - drift * x) / 2
    assert abs(drift) + wobble / (14 * width) == pytest.approx(error, rel=0.3)


def test_cells_follow_the_accuracy_and_the_fibres():
    def nodes(changes):
        wide = [SHEET["stimulus"][0] | {"where": "x + y < 100"}]  # Cells are graded to a small one.
        changes |= {"mesh.box": [[0, 0], [300, 300]], "time.end": 1, "stimulus": wide}
        case = planned(SHEET, changes)
        return np.array(case.mesh.cells) * case.space.degree

    coarse, usual, fine = (nodes({"accuracy": x})[0] for x in accuracy.ACCURACIES)
    assert 1.2 * coarse < usual < fine / 1.2
    x, y = nodes({"mesh.fibres": [0, 1], "fields.u.diffusion": {"along": 9, "across": 1}})
    assert (x, y) == pytest.approx((usual, usual / 3), rel=0.06)


@pytest.mark.filterwarnings("ignore:the mesh is too coarse")
@pytest.mark.slow
def test_a_given_setting_wins_and_every_choice_is_recorded():
    given = {
        "mesh.cells": [9, 7],
        "mesh.cell_type": "triangle",
        "space.degree": 3,
        "space.collocation": "gauss",
        "space.reaction": "quadrature",
        "time.tolerance": 1e-3,
        "time.reaction": "explicit",
        "solver.tolerance": 1e-5,
    }
    assert set(given) == set(PLANNED_KEYS)
    for key, value in given.items():
        run(SHEET, {key: value, "time.end": 0.01})
        facts = record("out")
        assert dict(flattened(facts["case"]))[key] == value
        assert set(facts["plan"]["chosen"]) == given.keys() - {key}
    assert planned(SHEET, {"time.step": 1}).time.method == "stabilised"
    assert planned(SHEET, {"mesh.cells": 30}).mesh.cell_type == "triangle"


def test_the_recorded_case_repeats_the_run():
    run(SHEET)
    run(record("out")["case"], out="again")
    assert not record("again")["plan"]["chosen"]
    assert_same_results("out", "again", 1e-12)


def test_a_loaded_case_keeps_its_keys_open_until_a_script_sets_them():
    case = fhn.load_case(fhn.load_case(NAGUMO).as_dict())
    assert planned(case).space.degree != case.space.degree
    case.space.degree = 4
    assert planned(case).space.degree == 4


def test_a_mesh_file_gets_a_degree_and_is_never_refined():
    case = SHEET | {"mesh": {"file": MESHES / "square.msh", "scale": 120, "refine": 1}}
    loose, tight = (planned(case, {"accuracy": x}) for x in (1e-2, 1e-4))
    assert loose.space.degree < tight.space.degree and loose.mesh.refine == tight.mesh.refine == 1


def settings_in(warning):
    return {
        key: int(value) for key, value in re.findall(r"(\w+\.\w+) = (\d+)", str(warning.message))
    }


def test_an_accuracy_out_of_reach_says_what_to_expect_and_its_remedy_works():
    changes = {"mesh.cells": 5, "accuracy": 1e-4}
    with pytest.warns(
        fhn.CaseWarning, match="too coarse.*Expect an error of [0-9]e-0[23]"
    ) as caught:
        before = run(NAGUMO, changes).errors["u"]
    assert record("out")["warnings"] == [str(caught[0].message)]
    after = run(NAGUMO, changes | settings_in(caught[0])).errors["u"]
    # The front travels 57, and a shift of 1 is an error of 0.34.
    assert after < 2e-4 * 57 * 0.34 < before


@pytest.mark.parametrize(
    "mesh", [{"box": [[0, 0], [3000, 3000]]}, {"box": [[0, 0], [400, 400]], "cells": 50}]
)
def test_the_plan_fits_into_the_memory(mesh, monkeypatch):
    monkeypatch.setattr(memory, "_memory_there_is", lambda comm: (50e6, False))
    with pytest.warns(fhn.CaseWarning, match="too coarse"):
        simulation = fhn.Simulation(SHEET | {"mesh": mesh})
    domain, case = simulation._problem.space.domain, simulation.case
    assert (
        memory.estimated_memory(case, domain.shape, domain.global_cells, case.space.degree) < 50e6
    )


def test_a_singular_formula_keeps_the_gauss_points():
    fields = {"u": {"diffusion": 1, "initial": "log(x)", "reaction": "-u/sqrt(x)"}}
    case = planned({"mesh": {"box": [[0], [1]]}, "fields": fields, "time": {"end": 1}})
    assert (case.space.collocation, case.space.reaction) == ("gauss", "quadrature")


@pytest.mark.slow
def test_a_run_notices_a_front_that_the_plan_could_not_foresee():
    """The kinetics become 25 times faster after the planner's trials have ended."""
    faster = {"fields.u.reaction": "where(t > 1e4, 25, 1)*u*(1 - u)*(u - 0.1)*(t < 600 or t > 1e4)"}
    changes = faster | {"fields.u.exact": None, "fields.u.initial": 0, "time.end": 1e4 + 30}
    changes["stimulus"] = [{"where": "x < 10", "start": 1e4, "duration": 0.1, "amplitude": 9}]
    with pytest.warns(fhn.CaseWarning, match="not resolved.*too steep") as caught:
        run(NAGUMO, changes | {"output.pictures": True})
    assert not record("out")["resolution"]["resolved"]
    assert "too steep" in Path("out/report.html").read_text()
    run(NAGUMO, changes | settings_in(caught[0]))
    assert record("out")["resolution"]["resolved"]


@pytest.mark.parametrize("shape", ["triangle", "quadrilateral"])
@pytest.mark.parametrize("degree", [1, 3, 6])
def test_the_watch_counts_the_nodes_across_a_front(shape, degree):
    mesh = {"box": [[0, 0], [48, 6]], "cells": [72 // degree, 9 // degree], "cell_type": shape}
    run(NAGUMO, {"mesh": mesh, "space.degree": degree, "time.end": 25})
    across = 2**0.5 * np.log(81) / (48 / 72)
    assert record("out")["resolution"]["nodes_across_front"] == pytest.approx(across, rel=0.25)


@pytest.mark.slow
def test_check_prints_each_choice_and_the_error_to_expect():
    output = command("check", write_case(SHEET))
    assert all(f"{key} = " in output for key in PLANNED_KEYS)
    assert re.search(r"expect \de-0[345] from the mesh and \de-04 from the steps", output)


def test_a_restart_keeps_the_choices_though_a_later_end_would_change_them():
    heat = {"fields.u.reaction": 0, "fields.u.exact": None, "fields.u.initial": "x < 20"}
    heat["output.every"] = 50
    first = run(NAGUMO, heat | {"time.end": 1}).unknowns
    assert run(NAGUMO, heat, out="fresh").unknowns != first
    assert run(NAGUMO, heat, restart=True).unknowns == first


def test_a_restart_may_turn_to_implicit_reaction():
    run(NAGUMO, {"time.end": 10})
    assert run(NAGUMO, {"time.reaction": "implicit"}, restart=True).errors["u"] < 0.03


def test_a_folder_with_the_defaults_of_the_first_release_goes_on():
    shutil.copytree(ROOT / "tests" / "released" / "b9edb78" / "defaults", "kept")
    before = record("kept/results")["case"]
    onwards = {"initial.run": "kept/results", "fields.u.exact": None, "time.end": 15}
    run(fhn.load_case("kept/case.toml").as_dict(), onwards)
    run("kept/case.toml", {"time.end": 25}, out="kept/results", restart=True)
    after = record("kept/results")["case"]
    assert (after["mesh"], after["space"]) == (before["mesh"] | {"weld": False}, before["space"])
    assert after["time"] == before["time"] | {"end": 25}
    for folder, start in (("kept/results", 0), ("out", 10)):
        arrival = start + table(f"{folder}/activations.csv")["activation"]
        assert arrival == pytest.approx([10 / 0.32**0.5], rel=3e-3)


PLAN_ALL = """
import json, warnings, fhn_dolfinx as fhn
warnings.simplefilter("ignore")
for name, case in json.load(open("cases.json")).items():
    fhn.run(case, f"{name}-parallel", progress=False)
"""


@pytest.mark.mpi
@pytest.mark.filterwarnings("ignore:the (mesh|run) is")
@pytest.mark.slow
def test_the_plan_and_its_run_are_the_same_on_any_number_of_ranks():
    regions = {
        "model": {"kinetics": "mitchell-schaeffer", "parameters": {"tau_in": "0.3 + y/500"}},
        "region": [{"where": "x > 30", "parameters": {"tau_out": 5}}],
        "boundary": [{"flux": {"u": "1e-3*tau_out"}}],
        "time.end": 6,
    }
    mesh = {"file": MESHES / "square.msh", "scale": 60, "refine": 1}
    cases = {"box": {}, "regions": regions, "file": regions | {"mesh": mesh}}
    cases = {
        name: fhn.load_case(SHEET, changes | {"output.pictures": False, "verify": False}).as_dict()
        for name, changes in cases.items()
    }
    Path("cases.json").write_text(json.dumps(cases))
    python("-c", PLAN_ALL, ranks=3)
    for name, case in cases.items():
        run(case, out=name)
        assert record(name)["case"] == record(f"{name}-parallel")["case"]
        assert_same_results(name, f"{name}-parallel", 1e-6)


@needs_shared
@pytest.mark.slow
def test_the_atrium_needs_no_settings():
    run(SHARED / "atrium" / "atrium.toml", {"time.end": 155, "output.every": 155})
    reference = table(SHARED / "atrium" / "reference.csv")["activation"]
    assert table("out/activations.csv")["activation"] == pytest.approx(
        reference, abs=2e-3 * reference.max()
    )


def among(passive, reaction, count=8):
    fields = {
        f"c{i}": {"diffusion": 0.5, "reaction": passive.replace("c", f"c{i}"), "initial": 1}
        for i in range(count)
    }
    fields["wave"] = {"diffusion": 1, "reaction": reaction, "initial": "x < 20"}
    return fhn.Simulation(NAGUMO | {"fields": fields})._problem.plan.front


CUBIC = "wave*(1 - wave)*(wave - 0.1)"


@pytest.mark.parametrize(
    ("passive", "reaction", "speed"),
    [
        ("-c^2", CUBIC, 0.5**0.5 * (1 - 2 * 0.1)),
        pytest.param("-c/(1 + c) - c*wave", CUBIC, 0.5**0.5 * 0.8, marks=pytest.mark.slow),
        # McKean's front has the speed √(kD) (1 − 2a)/√(a(1 − a)).
        pytest.param("-c", "100*((wave > 0.2) - wave)", 10 * 0.6 / 0.4, marks=pytest.mark.slow),
    ],
)
def test_the_front_is_found_among_many_fields(passive, reaction, speed):
    front = among(passive, reaction)
    assert front["field"] == "wave" and front["speed"] == pytest.approx(speed, rel=0.05)


@pytest.mark.slow
def test_an_excitable_field_that_is_not_searched_is_named():
    with pytest.warns(fhn.CaseWarning, match="wave may carry a front"):
        among("0.001*c", CUBIC, count=3)
