"""The still pictures, and what the report says. The fields are known everywhere."""

import base64
import io
import json
import re
from pathlib import Path

import meshio
import numpy as np
import pytest
from cases import CIRCLE, CUBE, frozen
from matplotlib import colormaps
from PIL import Image
from support import MESHES, record, run

import fhn_dolfinx as fhn
from fhn_dolfinx.report import page
from fhn_dolfinx.report.results import Results
from fhn_dolfinx.report.scales import tick_labels, ticks_of
from fhn_dolfinx.report.scene import scene_of
from fhn_dolfinx.report.sheet import Sheet
from fhn_dolfinx.report.thinning import ThinMesh

pytestmark = pytest.mark.filterwarnings("ignore::fhn_dolfinx.CaseWarning")
SQUARE = {"box": [[0, 0], [1, 1]], "cells": 2}
SOLIDS = [CUBE, CUBE | {"cell_type": "hexahedron"}, {"file": MESHES / "cube.msh"}]


def frames_of(u, mesh):
    return Results(run(frozen(u, 0, mesh)).folder).frames


def pixels_of(frames, limits, interval=0):
    scene = scene_of(frames, 100)
    sheet = Sheet(scene, 1, 1)
    panel = sheet.panel(0)
    scene.draw(panel, scene.values(frames, "u", 0), limits, interval)
    sheet.key(panel, "u", limits)
    x0, y0, x1, y1 = panel.box
    pixels = np.asarray(sheet.image.crop(panel.box), int)[::-1]
    x, y = np.meshgrid(*((np.arange(n) + 0.5) / n for n in (x1 - x0, y1 - y0)))
    return (array[3:-3, 3:-3] for array in (pixels, x, y))


def test_each_pixel_has_the_colour_of_the_polynomial_between_the_nodes():
    pixels, x, y = pixels_of(frames_of("x^2*y", SQUARE), (0, 1))
    assert abs(pixels - colormaps["viridis"](x * x * y, bytes=True)[..., :3]).max() <= 4


def test_the_numbers_on_an_axis_are_short_and_say_where_their_ticks_are():
    random = np.random.default_rng(0)
    for _ in range(1000):
        size = 10 ** random.uniform(-20, 20)
        low, span = size * random.choice([-1, 0, 1]), size * 10 ** random.uniform(-12, 1)
        ticks = ticks_of((low, low + span), most := random.integers(1, 9))
        assert min(most, 2) <= len(ticks) <= max(most + 1, 4)
        assert abs(ticks - low - span / 2).max() < 0.502 * span
        texts, common = tick_labels(ticks, span)
        factor, offset = re.fullmatch(r"(1e-?\d+)?(.*)", common.replace("−", "-")).groups()
        read = np.array([float(text.replace("−", "-")) for text in texts])
        read = read * float(factor or 1) + float(offset or 0)
        assert abs(read - ticks).max() < 2e-3 * span
        assert max(map(len, texts)) <= 9


def test_isochrones_are_unbroken_lines_on_their_levels():
    pixels, x, y = pixels_of(frames_of("x^2 + y^2 + 0.5", SQUARE), (0, 100), 1)
    offsets = np.min([abs(np.hypot(x, y) - level**0.5) for level in (0.5, 1.5)], axis=0) * len(x)
    is_lit = pixels[..., 1] > 60
    assert is_lit[offsets < 0.3].all() and not is_lit[offsets > 1.5].any()


@pytest.mark.parametrize("mesh", SOLIDS)
def test_a_cut_is_a_whole_plane_with_the_values_there(mesh):
    frames = frames_of("x*y + z", mesh)
    scene = scene_of(frames, 100, cut=True)
    x, y, z, u = map(scene._raster.at_pixels, [*scene.points.T, scene.values(frames, "u", 0)])
    np.testing.assert_allclose(u, x * y + z, atol=3e-3)
    # Only the cut, the top and the right side face the camera.
    assert y.min() > 0.5 - 1e-5 and np.min([y - 0.5, 1 - x, 1 - z], axis=0).max() < 1e-5
    a, b = np.diff(scene.camera.on_screen(np.array([[1, 0, 0], [0, 0, 0], [0, 0, 1]])), axis=0)
    assert np.sum(y < 0.5 + 1e-5) == pytest.approx(abs(a[0] * b[1] - a[1] * b[0]), rel=0.01)


@pytest.mark.parametrize("mesh", SOLIDS)
@pytest.mark.parametrize("most", [100, 3000, 60_000])
def test_a_thinned_solid_keeps_its_shape_and_its_values(mesh, most):
    frames = frames_of("x*y + z", mesh)
    thin = ThinMesh(frames, most, most)
    x, y, z = thin.points.T
    assert len(x) <= most and thin.is_thinned == (most < len(frames.points))
    np.testing.assert_allclose(thin.of(frames, frames.values("u", 0)), x * y + z, atol=1e-9)
    volume = abs(np.linalg.det(np.diff(thin.points[thin.cells], axis=1))).sum() / 6
    a, b, c = thin.points[thin.skin.T]
    area = np.linalg.norm(np.cross(b - a, c - a), axis=1).sum() / 2
    assert (volume, area) == pytest.approx((1, 6), rel=0.1 if most == 100 else 1e-9)


@pytest.mark.slow
def test_a_large_result_is_thinned_to_fit_and_says_so():
    case = frozen("sin(300*x*y)", "y", SQUARE | {"cells": 100})
    run(case, {"output.every": 0.01, "output.pictures": True})
    text = Path("out/report.html").read_text()
    assert 0.7 * page.MAX_BYTES < Path("out/report.html").stat().st_size < 25e6
    assert re.search(r"thinned.* points for 90,601 nodes.* of 101 saved times", text)
    content = json.loads(re.search(r'application/json">(.*?)</script>', text)[1])
    assert content["times"][0] == 0 and content["times"][-1] == 1


def test_the_summary_has_the_measurements_the_choices_and_every_warning():
    """Nagumo's front has the speed √(D/2) (1 − 2a)."""
    case = {
        "mesh": {"box": [[0], [60]]},
        "data": {"unused": {"seed": 1, "length": 1}},
        "fields": {
            "u": {
                "diffusion": 2,
                "reaction": "u*(1 - u)*(u - 0.25)",
                "initial": "1/(1 + exp((x - 15)/2))",
            }
        },
        "time": {"end": 40},
        "output": {"activation": 0.5, "electrodes": [[30]]},
    }
    shown = run(case)._repr_html_()
    rows = re.findall(r"<td>(.*?)</td><td>(.*?)</td>", shown, re.DOTALL)
    facts = dict(rows)
    assert float(facts["speed"].split()[0]) == pytest.approx(0.5, rel=3e-3)
    assert 38 < float(facts["last activation"]) <= 40 and "0.001" in facts["accuracy"]
    assert f"space.degree = {record('out')['case']['space']['degree']}" in facts["chosen"]
    unused, electrode = (text for key, text in rows if key == "warning")
    assert "unused has no effect" in unused and "electrode" in electrode
    assert (
        Image.open(io.BytesIO(base64.b64decode(re.search(r'base64,(.*?)"', shown)[1]))).width > 500
    )


def test_a_result_without_its_folder_is_plain_text_in_a_notebook():
    result = run(frozen("x", 0, SQUARE))
    result.folder.rename("moved")
    assert result._repr_html_() is None


@pytest.mark.parametrize("direction", [(0, 1, 0), (0, 0, 1), (1, 2, 3)])
@pytest.mark.filterwarnings("error")
def test_a_line_may_point_anywhere(direction):
    points = np.outer(range(3), direction).astype(float)
    meshio.write_points_cells("line.vtu", points, [("line", [[0, 1], [1, 2]])])
    run(frozen("y + z", 0, {"file": "line.vtu"}), {"output.pictures": True, "output.tips": None})
    red, green, blue = np.asarray(Image.open("out/final.png"), int).T
    columns = np.flatnonzero(((red > 200) & (green > 200) & (blue < 60)).any(axis=1))
    assert np.diff(columns).max() > 10  # its high end is yellow, apart from the colour bar


def test_a_cell_model_gives_units():
    case = {
        "mesh": {"box": [[0], [1]], "cells": 2},
        "space": {"degree": 1},
        "model": {"kinetics": "hodgkin-huxley"},
        "time": {"end": 0.1, "step": 0.05},
    }
    results = Results(run(case).folder)
    labels = results.label("u"), results.label_of_map("duration"), results.moment(2)
    assert labels == ("u (mV)", "duration (ms)", "t = 2 ms")


@pytest.mark.slow
def test_filaments_have_a_picture():
    assert Path("out/filaments.png") in fhn.plot(run(frozen(*CIRCLE, CUBE, rate=0.1)).folder)
