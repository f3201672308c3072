"""Arrays, pictures, random fields and functions as names in formulas."""

from pathlib import Path

import dolfinx
import meshio
import numpy as np
import pytest
import pyvista
import ufl
from PIL import Image
from support import MESHES, last_state, record, run, table

import fhn_dolfinx as fhn

pytestmark = pytest.mark.filterwarnings("ignore::fhn_dolfinx.CaseWarning")
SQUARE = {"box": [[1, 2], [3, 3]], "cells": [8, 4]}


def holding(datum, mesh=SQUARE, degree=3):
    """A case whose field starts as the datum, and stays so."""
    return {
        "mesh": mesh,
        "space": {"degree": degree},
        "data": {"given": datum},
        "fields": {"u": {"reaction": 0, "initial": "given"}},
        "time": {"end": 1, "step": 1},
    }


def nodal(case):
    u = next(iter(fhn.Simulation(case)))["u"]
    return u.x.array, u.function_space.tabulate_dof_coordinates().T


def smooth(x, y):
    return np.sin(2 * x) * np.cos(3 * y)


def on_grid(count):
    return smooth(np.linspace(1, 3, 2 * count + 1)[:, None], np.linspace(2, 3, count + 1))


@pytest.mark.parametrize("count", [20, 80])
def test_an_array_equals_its_formula_to_the_error_of_linear_interpolation(count):
    np.save("given.npy", on_grid(count))
    values, (x, y, _) = nodal(holding({"file": "given.npy"}, degree=5))
    bound = (2**2 + 3**2) / 8 / count**2
    assert bound / 4 < abs(values - smooth(x, y)).max() < 1.5 * bound


def test_a_voxel_image_and_an_array_in_three_dimensions():
    x, y, z = np.meshgrid(*(np.linspace(0, 1, n) for n in (3, 4, 5)), indexing="ij")
    image = pyvista.ImageData(dimensions=x.shape)
    image["other"], image["wanted"] = x.ravel(), (x + 2 * y * z).ravel(order="F")
    image.save("given.vti")
    cube = {"box": [[0, 0, 0], [1, 1, 1]], "cells": 2}
    for datum in ({"file": "given.vti", "array": "wanted"}, x + 2 * y * z):
        values, at = nodal(holding(datum, cube, degree=2))
        np.testing.assert_allclose(values, at[0] + 2 * at[1] * at[2], atol=1e-7)


def wave(data, **tables):
    """Every formula and place takes `slope`, which is x/20."""
    return {
        "mesh": {"box": [[0, 0], [20, 2]], "cells": [20, 2]},
        "space": {"degree": 4},
        "data": data,
        "model": {"parameters": {"theta3": "0.05 + 0.1*slope"} | tables.pop("parameters", {})},
        "fields": {
            "u": {"diffusion": "0.2*(1 + slope)", "source": "1e-3*slope*cos(t)"},
            "v": {"initial": "0.01*slope"},
        },
        "region": [{"where": "slope > 0.5", "parameters": {"epsilon": "0.01*(1 + slope)"}}],
        "boundary": [
            {"where": "slope > 0.75", "robin": {"u": "slope/10"}, "flux": {"u": "slope/1e3"}}
        ],
        "stimulus": [{"where": "slope < 0.175", "duration": 2, "amplitude": "0.5 + slope"}],
        "time": {"end": 30, "step": 0.25},
        "solver": {"tolerance": 1e-9},
        **tables,
    }


@pytest.mark.parametrize(
    "slope", [np.array([[0.0], [1]]), lambda x: x[0] / 20], ids=["array", "callable"]
)
def test_data_serve_wherever_a_formula_does(slope):
    expected = last_state(wave({}, parameters={"slope": "x/20"}))["u"].x.array
    assert expected.max() > 0.8
    np.testing.assert_allclose(last_state(wave({"slope": slope}))["u"].x.array, expected, atol=1e-5)


def test_the_arrays_of_a_mesh():
    mesh = meshio.read(MESHES / "square.msh")
    points, cells = mesh.points, mesh.get_cells_type("triangle")
    is_left = points[cells, 0].mean(axis=1) < 0.5
    arrays = {"point_data": {"LGE": points @ [1, 2, 0]}, "cell_data": {"scar": [is_left * 0.5]}}
    meshio.write_points_cells("square.vtu", points, [("triangle", cells)], **arrays)
    file = {"file": "square.vtu", "refine": 1}
    values, (x, y, _) = nodal(holding({"array": "LGE"}, file))
    np.testing.assert_allclose(values, x + 2 * y, atol=1e-7)

    u = last_state(holding({"array": "scar"}, file))["u"]
    areas = abs(np.linalg.det(points[cells[:, 1:], :2] - points[cells[:, :1], :2])) / 2
    total = dolfinx.fem.assemble_scalar(dolfinx.fem.form(u * ufl.dx))
    assert total == pytest.approx(areas[is_left].sum() / 2)
    with pytest.raises(fhn.InputError, match=r'data\.given.*"LGA".*LGE'):
        nodal(holding({"array": "LGA"}, file))


def noise_at(points, mesh, degree=4, seed=7):
    run(holding({"seed": seed, "length": 1}, mesh, degree), {"output.probes": points.tolist()})
    return table("out/probes.csv")["u"][: len(points)]


def test_a_random_field_has_its_mean_variance_and_length():
    """On 10,000 squares of one length, each estimate errs by about 0.02."""
    mesh = {"box": [[0, 0], [100, 100]], "cells": 100, "cell_type": "quadrilateral"}
    values, at = nodal(holding({"seed": 1, "length": 1}, mesh, degree=4))
    grid = values[np.lexsort(at[:2].round(6))].reshape(401, 401)
    assert abs(grid.mean()) < 0.05 and grid.var() == pytest.approx(1, abs=0.05)
    for along in (grid, grid.T):
        assert (along[4:] * along[:-4]).mean() == pytest.approx(1 / np.e, abs=0.04)
        assert (along[8:] * along[:-8]).mean() == pytest.approx(np.e**-4, abs=0.04)
    assert (abs(grid) > 2).mean() == pytest.approx(0.0455, abs=0.01)


def test_a_random_field_is_the_same_on_any_mesh():
    points = np.random.default_rng(0).uniform(0, 4, (50, 2))
    coarse = noise_at(points, {"box": [[0, 0], [4, 4]], "cells": 12})
    finer = noise_at(points, {"box": [[-2, 0], [4, 7]], "cells": 31, "cell_type": "quadrilateral"})
    np.testing.assert_allclose(finer, coarse, atol=3e-3)
    other = noise_at(points, {"box": [[0, 0], [4, 4]], "cells": 12}, seed=8)
    assert np.std(other - coarse) > 0.7


def test_a_random_field_is_smooth_across_a_periodic_seam():
    points = np.column_stack([np.arange(200) * 0.0215, np.full(200, 1.0)])
    values = noise_at(points, {"box": [[0, 0], [4.3, 4]], "cells": 12, "periodic": ["x"]})
    bends = np.roll(values, 1) - 2 * values + np.roll(values, -1)
    assert abs(bends).max() < 15 * 0.0215**2  # the curvature's standard deviation is √12


def test_the_plan_follows_the_range_of_the_data():
    """A patch where fronts are four times as steep."""
    case = {
        "mesh": {"box": [[0], [200]]},
        "fields": {"u": {"diffusion": "1 - 15/16*patch", "initial": "x < 10"}},
        "time": {"end": 10},
    }
    patch = np.interp(np.arange(201), [100, 110, 120, 130], [0, 1, 1, 0])
    none, patchy, whole = (
        run(case | {"data": {"patch": x}}).unknowns for x in (0 * patch, patch, 0 * patch + 1)
    )
    assert patchy == pytest.approx(whole, rel=0.05) and patchy > 2 * none


@pytest.mark.slow
def test_a_restart_notices_changed_data_and_not_a_moved_file():
    np.save("given.npy", on_grid(4))
    run(holding({"file": "given.npy"}))
    Path("given.npy").rename("moved.npy")
    run(holding({"file": "moved.npy"}), {"time.end": 2}, restart=True)
    np.save("moved.npy", on_grid(4) + 1e-3)
    with pytest.raises(fhn.InputError, match=r"data\.given"):
        run(holding({"file": "moved.npy"}), {"time.end": 3}, restart=True)
    run(holding(lambda x: x[0]))
    run(holding(lambda x: x[0]), {"time.end": 2}, restart=True)
    assert record("out")["time"] == 2 and fhn.plot("out")
    with pytest.raises(fhn.InputError, match=r"data\.given"):
        run(holding(lambda x: x[1]), {"time.end": 3}, restart=True)


def test_a_scar_from_a_paint_program_is_where_it_is_on_the_screen():
    pixels = np.zeros((40, 80), np.uint8)
    pixels[:20, :20] = 255  # top left
    Image.fromarray(pixels).save("scar.png")
    case = holding({"file": "scar.png"}) | {
        "fields": {"u": {"reaction": "rate"}},
        "model": {"parameters": {"rate": 0}},
        "region": [{"where": "given > 0.5", "parameters": {"rate": 1}}],
        "output": {"probes": [[1.1, 2.9], [1.1, 2.1], [2.9, 2.9]]},
    }
    run(case)
    np.testing.assert_allclose(table("out/probes.csv")["u"][-3:], [1, 0, 0], atol=0.01)


@pytest.mark.parametrize(
    ("datum", "message"),
    [
        (np.ones(5), r"shape is \(5,\).*\(nx, ny\)"),
        (np.ones((2, 2, 2)), "shape"),
        (np.array([[0, 1], [np.nan, 1]]), r"NaN.*\[1, 0\]"),
        (np.ones((2, 2), complex), "complex"),
        (lambda x: np.where(x[0] > 2, np.nan, 1), "NaN"),
        ({"file": "absent.npy"}, "absent.npy"),
        ({"array": "LGE"}, "a box has no arrays"),
        ({"seed": 1}, "length"),
        ({"seed": 1, "length": 1e-5}, "longer"),
    ],
)
def test_bad_data_are_refused_with_the_cause(datum, message):
    with pytest.raises(fhn.InputError, match=rf"data\.given.*{message}"):
        nodal(holding(datum))
