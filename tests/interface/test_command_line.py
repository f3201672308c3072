"""The program as users call it."""

import json
import re
from pathlib import Path

import numpy as np
import pytest
from PIL import Image
from support import (
    BUSY_CASE,
    MESHES,
    TIME_LIMIT,
    command,
    python,
    record,
    run,
    series,
    started,
    table,
    write_case,
)

import fhn_dolfinx as fhn

QUICK = ("--set", "time.end=1", "--set", "output.pictures=false")


@pytest.mark.slow
def test_help_needs_no_dolfinx_and_the_rest_says_how_to_get_it():
    hidden = "import sys; sys.modules['dolfinx'] = None; from fhn_dolfinx.cli import main; main()"
    assert "converge" in python("-c", hidden, "--help")
    assert fhn.__version__ in python("-c", hidden, "--version")
    assert "pip install dolfinx-solver-real" in python("-c", hidden, "run", "front", status=1)


def test_init_check_run():
    assert "example3" in command("init")
    command("init", "front")
    assert "exists already" in command("init", "front", status=2)
    assert re.search(
        r"unknowns +482.*steps +600.*MB.*well resolved", command("check", "front.toml"), re.S
    )
    assert not Path("results").exists()
    output = command("run", "front.toml", "--set", "time.method=bdf", "--set", "mesh.cells=[30]")
    assert "100%" in output and "\x1b" not in output
    facts = record("results/front")
    assert (facts["status"], facts["time"], facts["steps"], facts["unknowns"]) == (
        "finished",
        30,
        600,
        242,
    )
    assert fhn.load_case(facts["case"]).as_dict() == facts["case"]
    assert (
        Path("results/front/probes.csv")
        .read_text()
        .startswith("t,probe,x,y,z,u,v\n0.0,0,25.0,0.0,0.0,")
    )
    assert Image.open("results/front/final.png").width > 500


@pytest.mark.slow
def test_mesh_command():
    assert "ENDO" in command("mesh", MESHES / "ventricle.msh")
    assert json.loads(command("mesh", MESHES / "cube.msh", "--json"))["measure"] == pytest.approx(1)


@pytest.mark.slow
def test_only_our_own_results_are_replaced_and_only_when_asked():
    run("front", {"time.end": 1})
    Path("out/notes.txt").write_text("mine")
    before = {path: path.read_bytes() for path in Path("out").iterdir()}
    assert "--overwrite" in command("run", "front", "--out", "out", status=2)
    command(
        "run", "front", "--out", "out", "--overwrite", "--set", "output.probes=[[99]]", status=2
    )
    assert before == {path: path.read_bytes() for path in Path("out").iterdir()}
    run("front", {"time.end": 1, "output": {"pictures": False}})
    assert Path("out/notes.txt").exists() and not Path("out/probes.csv").exists()
    Path("out/probes.csv").write_text("x\n1\n")
    with pytest.raises(fhn.InputError, match=r"probes\.csv: it is not this program's"):
        run("front")


@pytest.mark.parametrize(
    ("settings", "remedy"),
    [
        (
            ["example1", "mesh.cells=8", "time.method=leapfrog", "time.allow_unstable=true"],
            "blew up.*stabilised",
        ),
        (
            ["example2", "mesh.cells=8", "time.reaction=explicit", "time.intervals=20"],
            "blew up.*implicit",
        ),
        (["front", 'solver.petsc={pc_type="none", ksp_max_it=1}'], "DIVERGED_MAX_IT.*solver.petsc"),
        (["front", "fields.v.reaction=1 + v^2", "time.tolerance=1e-3"], "blew up|blows up"),
    ],
)
@pytest.mark.slow
def test_a_failed_run_has_status_1_and_no_nan(settings, remedy):

    case, *changes = settings
    output = command(
        "run", case, "--out", "out", *(f"--set={change}" for change in changes), status=1
    )
    assert re.search(remedy, output)
    assert record("out")["status"] == "failed"
    grid = series("out/fields.vtkhdf")[1][-1]
    assert np.isfinite(grid["u"]).all()


def test_debug_shows_the_traceback():
    assert "Traceback" in command("run", "nothing.toml", "--debug", status=2)


def test_a_folder_that_cannot_be_made():
    Path("file").touch()
    assert "file/out" in command("run", "front", "--out", "file/out", status=1)


@pytest.mark.slow
def test_plot_works_from_the_files_alone_and_escapes_text():
    name = write_case(BUSY_CASE, "<b>x.toml")
    run(name, {"fields.u.exact": "x < y", "output.every": 20})
    hidden = "import sys; sys.modules['dolfinx'] = None; from fhn_dolfinx.cli import main; main()"
    python("-c", hidden, "plot", "out")
    pictures = sorted(path.stem for path in Path("out").glob("*.png"))
    assert pictures == [
        "activation",
        "ecg",
        "errors",
        "final",
        "probes",
        "snapshots",
        "steps",
        "tips",
    ]
    assert Image.open("out/movie.gif").n_frames == 4
    page = Path("out/report.html").read_text()
    page = page.partition("<script")[0]
    assert "&lt;b&gt;x" in page and "<b>" not in page and "x &lt; y" in page
    assert len(re.findall('src="data:image', page)) == page.count("src=") == 8
    run(name)
    assert not list(Path("out").glob("*.png"))


@pytest.mark.slow
def test_converge_in_time_and_in_space():
    output = command("converge", "front", "--in", "time", "--levels", 3, "--set", "time.step=0.2")
    assert "too small to matter" in output
    assert table("results/front-convergence/convergence-time.csv")["order_u"][-1] == pytest.approx(
        2, abs=0.1
    )
    assert "floor" in command("converge", "front", "--in", "space", "--set", "time.step=0.5")
    assert Path("results/front-convergence/convergence-space.png").exists()


@pytest.mark.slow
def test_converge_without_an_exact_solution():
    case = {
        "mesh": {"box": [[0], [1]], "cells": 8},
        "space": {"degree": 2},
        "fields": {"u": {"diffusion": 0.01, "initial": "cos(pi*x)"}},
        "time": {"end": 1, "step": 0.01},
    }
    command("converge", write_case(case), "--in", "space", "--out", "out", "--levels", 4)
    assert table("out/convergence-space.csv")["order_u"][-1] == pytest.approx(3, abs=0.2)


@pytest.mark.slow
def test_a_run_outlives_the_reader_of_its_output():
    with started("-m", "fhn_dolfinx", "run", "front", "--set", "output.pictures=false") as process:
        process.stdout.close()
        assert process.wait(TIME_LIMIT) == 0
        assert not process.stderr.read()
    assert record("results/front")["status"] == "finished"
