"""Results do not depend on the number of ranks, and no rank is left waiting."""

import json
from pathlib import Path

import numpy as np
import pytest
import pyvista
from cases import CUBE, drifting_tips, frozen
from mesh_checks import public_meshes
from mesh_files import FORMATS
from support import (
    BUSY_CASE,
    MESHES,
    SHARED,
    assert_same_results,
    command,
    needs_shared,
    python,
    run,
    series,
    table,
    write_case,
)

import fhn_dolfinx as fhn
from fhn_dolfinx.geometry.locality import dealt_in_blocks

pytestmark = [pytest.mark.mpi, pytest.mark.filterwarnings("ignore")]

CELLS = {
    "mesh": {"box": [[0, 0], [1.5, 0.5]], "cells": [4, 2]},
    "model": {"kinetics": "ten-tusscher", "prepace": {"period": 400, "count": 1}},
    "fields": {"u": {"diffusion": 0.1}},
    "region": [{"where": "x > 0.75", "parameters": {"endocardial": 1}}],
    "stimulus": [{"where": "x < 0.75", "duration": 2, "amplitude": 50}],
    "time": {"end": 3, "step": 0.02},
    "solver": {"tolerance": 1e-10},
    "output": {
        **{"fields": ["u", "Ca_i"], "activation": 0, "repolarisation": 10, "every": 1},
        **{"probes": [[0.1, 0.1], [1.4, 0.4]], "electrodes": [[3, 0]], "tips": {"u": 0, "h": 0.5}},
    },
}
RUN_ALL = """
import json, warnings, fhn_dolfinx as fhn
warnings.simplefilter("ignore")
for name, case in json.load(open("cases.json")).items():
    fhn.run(case, f"{name}-parallel", progress=False)
"""


def assert_ranks_agree(cases, ranks, tolerance):
    cases = {
        name: fhn.load_case(case, {"output.pictures": False, "verify": False}).as_dict()
        for name, case in cases.items()
    }
    Path("cases.json").write_text(json.dumps(cases))
    python("-c", RUN_ALL, ranks=ranks)
    for name, case in cases.items():
        run(case, out=name)
        assert_same_results(name, f"{name}-parallel", tolerance)


def short(case, **changes):
    settings = {
        "time.end": 0.1,
        "time.step": 0.025,
        "output.every": 0.1,
        "output.checkpoint_every": None,
    }
    return fhn.load_case(case, settings | {key.replace("__", "."): x for key, x in changes.items()})


@pytest.mark.parametrize("ranks", [2, *(pytest.param(n, marks=pytest.mark.slow) for n in (4, 8))])
def test_ranks_agree(ranks):
    robin = [{"where": "x < 1e-9", "robin": {"u": 1}, "flux": {"u": "t"}}]
    block = {
        "mesh": {"file": FORMATS["xdmf-grids"]()},
        "fields": {"u": {"diffusion": {"along": 0.1, "across": 0.01}, "initial": "y"}},
        "region": [{"where": 2, "parameters": {"theta3": 0.4}}],
        "boundary": [{"where": 7, "value": {"u": "t"}}],
        "stimulus": [{"where": 7, "duration": 0.05, "amplitude": 1}],
        "time": {"end": 1},
    }
    cases = {
        "busy": fhn.load_case(BUSY_CASE, {"time.end": 60 if ranks == 2 else 1}),
        "one-cell": short("front", mesh__cells=1),
        "two-cells": short("example1", mesh__cells=1, time__method="leapfrog", time__step=0.01),
        "direct": short("example1", mesh__cells=6, space__gradient_penalty=0.1, boundary=robin),
        "implicit": short("example2", mesh__cells=2, solver__petsc={"pc_type": "lu"}),
        "empty-rank": short(
            "front", mesh__cells=1, solver__petsc={"pc_type": "lu"}, boundary=robin
        ),
        "xdmf": short(block),
        "cells": fhn.load_case(CELLS, {"time.end": 3 if ranks == 2 else 0.04}),
    }
    if ranks > 4:  # ranks that share a core wait for each other in every message
        cases = {name: cases[name] for name in ("busy", "xdmf")}
    assert_ranks_agree(cases, ranks, 1e-7)


@pytest.mark.parametrize("ranks", [2, 3])
@pytest.mark.slow
def test_ranks_agree_on_data_seams_and_filaments(ranks):
    np.save("map.npy", np.arange(12.0).reshape(4, 3) % 5)
    np.save("mask.npy", np.arange(60).reshape(5, 4, 3) % 7)
    data = {"noise": {"seed": 3, "length": 0.3}, "map": {"file": "map.npy"}}
    fields = {"u": {"diffusion": "1e-3*(1 + map)", "initial": "noise/4"}}
    helix = "x - 0.5 - 0.2*cos(2*pi*z)", "y - 0.5 - 0.2*sin(2*pi*z)"
    cases = {
        "tips": drifting_tips(0.6 if ranks == 2 else 0.05),
        "helix": frozen(*helix, CUBE | {"periodic": ["z"]}, rate=0.1),
        "data": short(BUSY_CASE, data=data, fields=fields, mesh__periodic=["y"]),
        "one-across": short("front", mesh__cells=1, mesh__periodic=["x"], boundary=[]),
        "mask": short(
            {"mesh": {"file": "mask.npy"}, "time": {"end": 1}},
            data={"noise": data["noise"]},
            fields={"u": {"diffusion": 1, "initial": "noise/4"}},
            space__degree=2,
            solver__tolerance=1e-9,
            region=[{"where": 3, "diffusion": {"u": 0.1}}],
        ),
    }
    assert_ranks_agree(cases, ranks, 1e-7)


@needs_shared
@pytest.mark.slow
def test_every_public_mesh_runs_on_one_rank_and_on_two():
    cases = {}
    for name, facts in public_meshes().items():
        size = facts["measure"] ** (1 / facts["dimension"])
        cases[name] = {
            "mesh": {"file": SHARED / "meshes" / name / facts["file"], "scale": 1 / size},
            "space": {"degree": 2},
            "fields": {"u": {"diffusion": 1e-4, "initial": "sin(5*x + 3*y + z)^2"}},
            "time": {"end": 0.4, "step": 0.1, "method": "bdf", "order": 1},
            "output": {"every": 1},
        }
    assert_ranks_agree(cases, 2, 1e-7)


@pytest.mark.parametrize(
    ("path", "gamma", "end"),
    [
        (MESHES / "ventricle.msh", 0.1, 200),
        pytest.param(SHARED / "meshes" / "lv_ldrb" / "mesh.msh", 2, 250, marks=needs_shared),
    ],
    ids=["ours", "public"],
)
@pytest.mark.slow
def test_a_wave_from_the_apex_crosses_a_ventricle(path, gamma, end):
    facts = json.loads(command("mesh", path, "--json"))
    axis = np.ptp(facts["bounding_box"], axis=0).argmax()
    apex = max(np.array(facts["bounding_box"])[:, axis], key=abs)
    case = {
        "mesh": {"file": path},
        "space": {"degree": 3},
        "fields": {"u": {"diffusion": gamma, "initial": f"{'xyz'[axis]}/{apex} > 0.75"}},
        "boundary": [{"where": "BASE", "robin": {"u": 0.02}}],
        "time": {"end": end, "step": 0.5, "method": "bdf", "order": 3},
        "output": {"activation": 0.5, "every": end / 2, "probe_every": end / 2},
    }
    run(case, {"time.end": 1, "output.probe_every": None})
    centres = pyvista.read("out/fields.vtkhdf").cell_centers().points[::10]
    case["output"]["probes"] = centres.tolist()
    command("run", write_case(case), "--out", "wave", ranks=2)
    maps = pyvista.read("wave/maps.vtkhdf")
    assert np.isfinite(maps["activation"][maps.points[:, axis] / apex < 0.6]).all()
    grid = series("wave/fields.vtkhdf")[1][1]
    rows = table("wave/probes.csv")
    inside = pyvista.PolyData(centres).sample(grid)["u"]
    assert inside == pytest.approx(rows["u"][rows["t"] == end / 2], abs=1e-4)
    assert np.ptp(inside) > 0.5


def test_bad_input_on_one_rank_gives_one_message():
    output = command("run", "front", "--set", "fields.u.initial=sqrt(59 - x)", ranks=2, status=2)
    assert output.count("error:") == output.count("fields.u.initial") == 1


def test_each_rank_gets_a_share_of_every_front():
    points = np.random.default_rng(0).uniform(size=(800_000, 3)) * [1, 1, 2]
    owners = dealt_in_blocks(points, 3)
    assert np.ptp(np.bincount(owners)) < 50
    for low in (0.1, 0.8, 1.5):
        shares = np.bincount(owners[(points[:, 2] > low) & (points[:, 2] < low + 0.5)])
        assert shares.max() < 1.25 * shares.mean()
