"""`speed`, against Nagumo's front: it has the speed (1 − 2a) √(kD/2), and the width √(2D/k)."""

import meshio
import numpy as np
import pytest
from scipy.spatial import Delaunay
from support import command, record, run, table, write_case

import fhn_dolfinx as fhn

ALONG_AND_ACROSS = {"along": 1.0, "across": 0.5}


def nagumo(mesh, speed=1.0, end=110, **more):
    """With the speed 1, D = 2 and the width is 1.6."""
    return {
        "mesh": mesh,
        "model": {"parameters": {"k": 1 / 0.64}},
        "fields": {"u": {"reaction": "k*u*(1 - u)*(u - 0.1)", "initial": "x < 12", "speed": speed}},
        "time": {"end": end, "step": 0.1, "method": "bdf"},
        "output": {"activation": 0.5},
        **more,
    }


def line(**more):
    return nagumo({"box": [[0], [120]], "cells": 40}, space={"degree": 1}, **more)


def speeds(case, stations, section=((),), changes=None, **options):
    """Between each station on the x axis and the next."""
    probes = [[x, *rest] for x in stations for rest in section]
    run(case, {"output.probes": probes} | (changes or {}), **options)
    times = table("out/activations.csv")["activation"].reshape(len(stations), -1).mean(axis=1)
    return np.diff(stations) / np.diff(times)


def scattered(sides, size, shape=lambda points: points):
    """Delaunay's triangles, on a grid whose inner points are shaken."""
    counts = np.rint(np.divide(sides, size)).astype(int)
    points = np.indices(counts + 1).reshape(2, -1).T
    shaken = np.random.default_rng(0).uniform(-0.3, 0.3, points.shape) * (points % counts > 0)
    points = (points + shaken) * np.divide(sides, counts)
    meshio.write_points_cells("mesh.vtu", shape(points), {"triangle": Delaunay(points).simplices})
    return {"file": "mesh.vtu"}


def padded(points):
    return np.pad(points, ((0, 0), (0, 1)))


@pytest.mark.filterwarnings("ignore:the mesh is too coarse")
def test_a_coarse_line_gets_its_speed_and_the_record_has_the_exact_diffusion():
    assert speeds(line(), [42, 102]) == pytest.approx(1, rel=2e-3)
    (entry,) = record("out")["speed"]
    assert entry["continuum"]["along"] == pytest.approx(2, rel=1e-3)
    assert not record("out")["warnings"] and record("out")["assessment"]["basis"] == "unknown"
    plain = speeds(line(), [42, 102], changes={"fields.u.diffusion": 2})
    assert abs(plain - 1) > 0.02
    found = {"fields.u.diffusion": entry["found"]["along"]}
    assert speeds(line(), [42, 102], changes=found) == pytest.approx(1, rel=2e-3)


@pytest.mark.slow
def test_regions_have_their_own_speed_or_kinetics():
    regions = [
        {"where": "x > 90", "parameters": {"k": 3}},
        {"where": "x > 180", "speed": {"u": 2}},
        {"where": "x > 360", "speed": {"u": 0}},
    ]
    case = nagumo({"box": [[0], [390]], "cells": 130}, end=280, region=regions)
    stations = np.array([42, 72, 120, 159, 240, 321, 380])
    run(case, {"space.degree": 1, "output.probes": stations[:, None]})
    times = table("out/activations.csv")["activation"]
    assert len(times) == 6  # The last probe lies in the scar.
    assert (np.diff(stations[:6]) / np.diff(times))[::2] == pytest.approx([1, 1, 2], rel=5e-3)


@pytest.mark.slow
def test_a_region_has_a_speed_where_the_tissue_has_a_diffusion():
    case = nagumo({"box": [[0], [200]]}, end=170, region=[{"where": "x > 100", "speed": {"u": 2}}])
    found = speeds(case, [50, 80, 140, 170], changes={"fields.u.diffusion": 2, "time.step": 0.02})
    assert found[::2] == pytest.approx([1, 2], rel=3e-3)


@pytest.mark.slow
def test_kinetics_that_change_smoothly_keep_the_speed():
    found = speeds(line(), [42, 60, 81, 102], changes={"model.parameters.k": "1.2 + x/150"})
    assert found == pytest.approx(1, rel=0.02)


@pytest.mark.slow
def test_a_second_field_that_diffuses():
    case = line(end=100) | {"model": {"parameters": {"epsilon": 0.002}}}
    case["fields"] = {"u": {"speed": 1, "initial": "x < 18"}, "v": {"diffusion": 5}}
    assert speeds(case, [60, 99]) == pytest.approx(1, rel=5e-3)


@pytest.mark.slow
def test_a_graded_mesh_has_the_speed_everywhere():
    ends = np.cumsum([0, *np.geomspace(1, 5, 150)])
    case = nagumo({"box": [[0], [ends[-1]]], "grid": [ends.tolist()]}, end=360)
    found = speeds(case, ends[[30, 60, 90, 120, 143]], changes={"space.degree": 1})
    assert found == pytest.approx(1, rel=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("backend", ["kernels", "forms"])
@pytest.mark.parametrize(("fibres", "wanted"), [([1, 0], 1), ([0, 1], 0.5)])
def test_unstructured_triangles(backend, fibres, wanted):
    mesh = scattered((120, 60), 3) | {"fibres": fibres}
    case = nagumo(mesh, ALONG_AND_ACROSS, 105 / wanted, solver={"backend": backend})
    section = np.linspace(1, 59, 30)[:, None]
    measured = speeds(case, [36, 102], section, changes={"space.degree": 1})
    assert measured == pytest.approx(wanted, rel=0.01)


@pytest.mark.slow
def test_a_curved_surface():
    def rolled(points):
        x, y = points.T
        return np.column_stack([40 * np.sin(x / 40), y, 40 * np.cos(x / 40)])

    places = np.array([[x, y] for x in (36, 102) for y in np.linspace(1, 39, 20)])
    case = nagumo(scattered((120, 40), 4, rolled))
    changes = {"fields.u.initial": "x < 12 and z > 0", "output.probes": rolled(places)}
    run(case, changes)
    times = table("out/activations.csv")["activation"].reshape(2, -1).mean(axis=1)
    assert 66 / np.diff(times) == pytest.approx(1, rel=0.01)
    assert {*record("out")["speed"][0]["by_size"]["along"]["cells"]} == {"own"}


@pytest.mark.slow
@pytest.mark.parametrize("shape", ["tetrahedron", "hexahedron"])
def test_a_narrow_bar_with_adaptive_steps(shape):
    mesh = {"box": [[0, 0, 0], [120, 9, 9]], "cells": [40, 3, 3], "cell_type": shape}
    case = nagumo(mesh | {"fibres": [0, 0, 1]}, ALONG_AND_ACROSS) | {"time": {"end": 210}}
    assert speeds(case, [42, 102], [(4, 5)]) == pytest.approx(0.5, rel=0.01)


@pytest.mark.slow
def test_a_wave_that_the_cells_would_block_gets_more_diffusion():
    changes = {"mesh.cells": 20, "mesh.box": [[0], [400]], "space.collocation": "lobatto"}
    changes |= {"fields.u.initial": "x < 50", "time.end": 330, "time.step": 0.5}
    with pytest.warns(fhn.CaseWarning, match="coarse even for a matched speed"):
        assert speeds(line(), [140, 340], changes=changes) == pytest.approx(1, rel=0.01)
    assert record("out")["speed"][0]["found"]["along"] > 4


@pytest.mark.slow
def test_fronts_of_one_diffusion_and_two_widths_are_matched_apart():
    thinner = {"where": "x > 90", "parameters": {"k": 6.25, "a": 0.3}}
    changes = {"model.parameters.a": 0.1, "fields.u.reaction": "k*u*(1 - u)*(u - a)"}
    changes |= {"mesh.box": [[0], [210]], "mesh.cells": 70, "time.end": 200, "region": [thinner]}
    left, _, right = speeds(line(), [39, 75, 120, 180], changes=changes)
    assert (left, right) == pytest.approx((1, 1), rel=0.01)


@pytest.mark.slow
def test_tissue_without_a_fibre_has_the_speed_across():
    mesh = scattered((120, 24), 2) | {"fibres": ["x < 40", 0]}
    case = nagumo(mesh, ALONG_AND_ACROSS, end=190)
    assert speeds(case, [60, 100], [[8], [12], [16]]) == pytest.approx(0.5, rel=0.02)
    assert record("out")["case"]["space"]["degree"] == 2


@pytest.mark.slow
@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"fields.u.source": 1e-3}, "without the source"),
        ({"model.parameters.k": "1.5 + t/99"}, "t = 0"),
    ],
)
def test_what_is_left_out_of_the_matching_gets_a_warning(changes, words):
    with pytest.warns(fhn.CaseWarning, match=words):
        fhn.Simulation(fhn.load_case(line(), changes))


@pytest.mark.slow
def test_a_restart_keeps_what_was_found_and_verify_matches_anew():
    run(line(end=20), {"output.probes": [[42], [102]]})
    first = record("out")["speed"]
    assert speeds(line(end=110), [42, 102], restart=True) == pytest.approx(1, rel=2e-3)
    with pytest.warns(fhn.CaseWarning, match="time.step has changed"):
        speeds(line(end=120), [42, 102], changes={"time.step": 0.4}, restart=True)
    assert record("out")["speed"] == first
    # The finer run has the same speed only if it is matched too. Without that, they differ by 3 %.
    run(line(), {"verify": True, "accuracy": 0.02, "output.probes": [[102]]})
    assert record("out")["verification"]["holds"]


@pytest.mark.slow
@pytest.mark.mpi
def test_ranks_change_nothing():
    mesh = scattered((90, 60), 3, lambda x: padded(x * (1 + x[:, :1] / 300)))
    mesh["fibres"] = [1, "x/100"]
    regions = [{"where": "y > 40", "speed": {"u": 1.5}, "parameters": {"k": 2}}]
    path = write_case(nagumo(mesh, ALONG_AND_ACROSS, 2, region=regions))
    for ranks in (1, 2):
        said = command("run", path, "--out", ranks, "--set=output.pictures=false", ranks=ranks)
        assert "restores the speed of plane waves" in said
    assert record("1")["speed"] == record("2")["speed"]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"fields.u": {"speed": 1, "diffusion": 1, "reaction": "k"}}, "exclude each other"),
        ({"region": [{"where": "x > 1", "speed": {"u": 1}, "diffusion": {"u": 1}}]}, "exclude"),
        ({"region": [{"where": "x > 1", "speed": {"w": 1}}]}, 'no field "w"'),
        ({"fields.v": {"speed": 1, "reaction": "0"}}, "same wave"),
        ({"fields.u.speed": -1}, "fields.u.speed"),
        ({"model.manufactured": True}, "diffusion that is known"),
        ({"fields.u.reaction": "-k*u"}, "carry no wave"),
        ({"fields.u.speed": ALONG_AND_ACROSS}, "mesh.fibres"),
        ({"mesh.scale": 1000}, "no diffusion gives.*mesh.scale"),
    ],
)
def test_what_cannot_be_matched_is_refused(changes, message):
    with pytest.raises(fhn.InputError, match=message):
        run(line(), changes)
