"""`solver.petsc`: every option means what PETSc says, and a monitor changes nothing."""

import re

import numpy as np
import pytest
from support import command, last_state, mostly_slow, record, run, write_case

import fhn_dolfinx as fhn
from fhn_dolfinx.stepping import driver

pytestmark = pytest.mark.filterwarnings("ignore:the mesh is too coarse")

# Its decay is stiff behind the front, so that the corrector's matrix is not symmetric.
WAVE = {
    "mesh": {"box": [[0], [30]], "cells": 60},
    "space": {"degree": 3},
    "model": {"kinetics": "aliev-panfilov"},
    "fields": {"u": {"diffusion": 0.2, "initial": "1/(1 + exp(4*(x - 2)))"}},
    "time": {"end": 8},
    "output": {"pictures": False},
}
HEAT = {
    "mesh": {"box": [[0, 0], [1, 1]], "cells": 6},
    "fields": {
        "u": {"diffusion": 0.1, "reaction": "-v", "exact": "exp(-0.1*pi^2*t)*cos(t)*cos(pi*x)"},
        "v": {"diffusion": 0.1, "reaction": "u", "exact": "exp(-0.1*pi^2*t)*sin(t)*cos(pi*x)"},
    },
    "boundary": [{"where": "x < 1e-9", "value": {"u": "exp(-0.1*pi^2*t)*cos(t)"}}],
    "time": {"end": 1, "step": 0.025, "method": "bdf", "order": 4},
}
SOLVERS = {
    "lu": {"ksp_type": "preonly", "pc_type": "lu"},
    "cholesky": {"ksp_type": "preonly", "pc_type": "cholesky"},
    "gamg": {"ksp_type": "gmres", "pc_type": "gamg"},
    "splits": {
        "pc_type": "fieldsplit",
        "fieldsplit_u_pc_type": "lu",
        "fieldsplit_v_pc_type": "sor",
    },
}


def printed(case, options):
    return command("run", write_case(case | {"solver": {"petsc": options}}), "--out", "out")


def residuals(text):
    solves = text.split("Residual norms for")[1:]
    return [[float(x) for x in re.findall(r"KSP Residual norm (\S+)", part)] for part in solves]


@pytest.mark.parametrize("reaction", ["explicit", "implicit"])
@pytest.mark.parametrize("name", SOLVERS)
def test_each_solver_finds_the_exact_solution(name, reaction):
    """Cholesky reads one triangle of the implicit matrix, so its solves must be refined."""
    errors = run(HEAT, {"time.reaction": reaction, "solver.petsc": SOLVERS[name]}).errors
    assert max(errors.values()) < 3e-6


@pytest.mark.parametrize(
    "options",
    [SOLVERS["cholesky"], {"ksp_type": "cg", "pc_type": "jacobi"}],
    ids=["cholesky", "cg"],
)
@pytest.mark.parametrize(
    "kinetics", mostly_slow(["aliev-panfilov", "ten-tusscher"], "aliev-panfilov")
)
def test_a_symmetric_method_serves_a_diagonal_reaction(kinetics, options):
    changes = {"model.kinetics": kinetics, "time.tolerance": 1e-4}
    if kinetics == "ten-tusscher":
        changes |= {"fields.u.initial": "-85 + 80*(x < 1)", "mesh.box": [[0], [8]], "time.end": 5}
    tight = last_state(WAVE, changes | {"time.tolerance": 1e-6})["u"].x.array
    own = last_state(WAVE, changes | {"solver.petsc": options})["u"].x.array
    assert own == pytest.approx(tight, abs=0.01 * np.ptp(tight))


def test_cholesky_equals_lu_where_long_steps_make_the_matrix_far_from_symmetric():
    case = WAVE | {"model": {}, "time": {"end": 10, "step": 1, "reaction": "implicit"}}
    one, other = (last_state(case, {"solver.petsc": SOLVERS[x]}) for x in ("cholesky", "lu"))
    assert one["u"].x.array == pytest.approx(other["u"].x.array, abs=1e-6)


@pytest.mark.parametrize(
    "options",
    [
        {"ksp_type": "preonly", "pc_type": "jacobi"},
        {"ksp_type": "richardson", "pc_type": "sor", "ksp_max_it": 1},
    ],
    ids=str,
)
def test_a_method_that_does_not_look_at_its_residual_is_refined(options):
    assert max(run(HEAT, {"solver.petsc": options}).errors.values()) < 3e-6
    assert 0 < record("out")["solver"]["reduction"] <= 1e-6


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"ksp_diagonal_scale": True}, "overwrite the matrix"),
        (SOLVERS["lu"] | {"pc_factor_in_place": True}, "refuses the options"),
        ({"pc_type": "fieldsplit", "fieldsplit_w_pc_type": "lu"}, "whose splits are u, v"),
        ({"ksp_monitor_all": True}, "ksp_monitor_all: PETSc does not use this option. Correct"),
    ],
)
def test_options_that_cannot_serve_are_refused_before_any_step(options, message):
    with pytest.raises(fhn.InputError, match=message):
        fhn.Simulation(fhn.load_case(HEAT, {"solver.petsc": options}))


def test_every_solve_reaches_the_tolerance_that_petsc_is_given():
    solves = residuals(printed(WAVE, {"ksp_rtol": 1e-12, "ksp_monitor": True}))
    assert len(solves) >= record("out")["solver"]["solves"] >= record("out")["steps"]
    assert all(norms[-1] <= 1e-12 * norms[0] for norms in solves)


@pytest.mark.parametrize("backend", ["forms", "kernels"])
def test_a_monitor_changes_nothing(backend, monkeypatch, capfd):
    monkeypatch.setattr(driver, "_FEWEST_UNKNOWNS", 0)
    quiet = run(WAVE, {"solver.backend": backend}, "quiet").state["u"].x.array
    options = {"ksp_monitor": True, "ksp_monitor_true_residual": True, "ksp_view": False}
    watched = run(WAVE, {"solver.backend": backend, "solver.petsc": options}, "watched")
    assert np.array_equal(watched.state["u"].x.array, quiet)
    assert record("quiet")["solver"] == record("watched")["solver"]
    assert bool(record("watched")["windows"]) == (backend == "kernels")
    text = capfd.readouterr().out
    assert text.count(" 0 KSP Residual norm") >= record("watched")["solver"]["solves"]
    pairs = re.findall(r"\b1 KSP \S+ resid norm (\S+) true resid norm (\S+)", text)
    own, true = np.array(pairs, float).T
    assert np.median(np.abs(own - true)) < 0.01 * np.median(own) + 1e-12
    assert "KSP Object" not in text


@pytest.mark.parametrize("option", ["ksp_monitor", "ksp_view", "ksp_converged_reason"])
def test_false_turns_a_monitor_off(option, capfd):
    run(HEAT, {"solver.petsc": {option: False, "pc_type": "sor"}})
    assert not capfd.readouterr().out


def test_example_1_has_one_stock_matrix_of_all_unknowns():
    settings = ["solver.petsc={ ksp_view = true }", "time.end=0.01", "output.pictures=false"]
    text = command("run", "example1", "--out", "out", *(f"--set={x}" for x in settings))
    assert set(re.findall(r"rows=(\d+)", text)) == {str(record("out")["unknowns"])}
    assert not re.search("python|shell", text, re.IGNORECASE)


def test_the_kernels_refuse_an_option_that_names_a_solver():
    with pytest.raises(fhn.InputError, match=r'solver.petsc.pc_type: .*solver.backend = "forms"'):
        fhn.load_case(WAVE, {"solver": {"backend": "kernels", "petsc": {"pc_type": "lu"}}})
