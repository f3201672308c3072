"""The curves about which scroll waves turn."""

import numpy as np
import pytest
from cases import CIRCLE, CUBE, frozen
from support import MESHES, assert_same_results, run, series, table

pytestmark = pytest.mark.filterwarnings("ignore::fhn_dolfinx.CaseWarning")


@pytest.mark.parametrize(
    "mesh",
    [CUBE, CUBE | {"cell_type": "hexahedron"}, {"file": MESHES / "cube.msh", "refine": 1}],
    ids=["tetrahedra", "hexahedra", "unstructured"],
)
def test_a_ring_that_shrinks(mesh):
    run(frozen(*CIRCLE, mesh, rate=0.1))
    rows = table("out/filaments.csv")
    assert rows.dtype.names == ("t", "filament", "length", "closed")
    assert rows["filament"].tolist() == [0] * 5 and rows["closed"].all()
    np.testing.assert_allclose(rows["length"], 2 * np.pi * np.sqrt(0.16 - 0.1 * rows["t"]), 3e-3)
    times, curves = series("out/filaments.vtkhdf")
    for t, curve in zip(times, curves, strict=True):
        radii = np.hypot(*(curve.points[:, :2] - 0.5).T)
        np.testing.assert_allclose(radii, np.sqrt(0.16 - 0.1 * t), atol=3e-3)
        assert curve.n_cells == 1 and np.allclose(curve.points[:, 2], 0.43)


def test_lines_through_nodes_and_along_edges():
    run(frozen("(x - 1/3)*(x - 2/3)", "y - 0.5", CUBE, degree=2))
    rows = table("out/filaments.csv")
    assert rows["filament"].tolist() == [0, 1] * 5 and not rows["closed"].any()
    np.testing.assert_allclose(rows["length"], 1, rtol=1e-6)


def test_a_helix_closes_across_a_periodic_seam():
    helix = "x - 0.5 - 0.2*cos(2*pi*z)", "y - 0.5 - 0.2*sin(2*pi*z)"
    run(frozen(*helix, CUBE | {"periodic": ["z"]}))
    rows = table("out/filaments.csv")
    assert len(rows) == 5 and rows["closed"].all()
    np.testing.assert_allclose(rows["length"], np.hypot(1, 0.4 * np.pi), rtol=5e-3)


def test_a_ring_vanishes_after_a_restart():
    case = frozen(*CIRCLE, CUBE, rate=0.2)
    run(case, out="whole")
    for end in (0.5, 1):
        run(case, {"time.end": end}, restart=True)
    assert_same_results("out", "whole", 1e-9)
    assert table("out/filaments.csv")["t"].max() == 0.75
    assert [curve.n_cells for curve in series("out/filaments.vtkhdf")[1]] == [1, 1, 1, 1, 0]


@pytest.mark.slow
def test_with_equal_diffusion_the_square_of_a_rings_radius_falls_at_twice_that():
    """Panfilov and Pertsov's law (1984). Two walls mirror a quarter of the ring."""
    diffusion = 1
    case = {
        "accuracy": 0.02,
        "mesh": {"box": [[0, 0, 0], [26, 26, 20]]},
        "model": {"kinetics": "barkley", "parameters": {"a": 0.9, "b": 0.05, "epsilon": 0.025}},
        "fields": {
            "u": {"diffusion": diffusion, "initial": "1/(1 + exp(3*(z - 10)))"},
            "v": {"diffusion": diffusion, "initial": "0.7/(1 + exp(2*(hypot(x, y) - 15)))"},
        },
        "time": {"end": 45},
        "output": {"tips": {"u": 0.5, "v": 0.3}, "every": 0.25, "fields": ["u"]},
    }
    run(case)
    rows = table("out/filaments.csv")
    rows = rows[rows["t"] > 8]
    assert len(set(rows["filament"])) == 1 and not rows["closed"].any()
    squares = (2 * rows["length"] / np.pi) ** 2
    # The filament circles its core. A window that tapers keeps that out of the fit.
    slope = np.polyfit(rows["t"], squares, 1, w=np.sqrt(np.hanning(len(rows))))[0]
    assert -slope == pytest.approx(2 * diffusion, rel=0.05)
