"""Reading meshes: every format, every oddity, and every kind of damage."""

from pathlib import Path

from mpi4py import MPI

import meshio
import numpy as np
import pytest
import pyvista
import vtk
from hypothesis import given, settings
from hypothesis import strategies as st
from mesh_checks import facts, public_meshes
from mesh_files import FIBRES, FORMATS, LEFT, POINTS, TAGS, TETRAHEDRA, TEXT_FORMATS, carp, gmsh4
from support import MESHES, SHARED, needs_shared, run

import fhn_dolfinx as fhn
from fhn_dolfinx.case.schema import Mesh
from fhn_dolfinx.geometry.building import build_domain


def measures(description):
    tagged = [part["measure"] for key in ("regions", "boundaries") for part in description[key]]
    return pytest.approx([description["measure"], description["boundary_measure"], *tagged[:3]])


@pytest.mark.parametrize("name", FORMATS)
def test_every_format_gives_the_same_block(name):
    path = FORMATS[name]()
    for refine in (0, 1):
        found = facts(path, refine=refine)
        assert (found["cells"], found["dimension"]) == (12 * 8**refine, 3)
        assert measures(found) == [2, 10, 1, 1, 1]


def test_overlapping_tags_and_their_names():
    found = facts(gmsh4("4.1", False))
    assert [(b["tag"], b["name"]) for b in found["boundaries"]] == [(7, "côté gauche"), (8, None)]
    assert found["bounding_box"] == [[0, 0, 0], [2, 1, 1]]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
@pytest.mark.parametrize("name", TEXT_FORMATS)
def test_text_as_windows_saves_it(name, encoding):
    path = TEXT_FORMATS[name]()
    folder = Path("mes données é")
    folder.mkdir()
    for file in Path().glob("block.*"):
        (folder / file.name).write_bytes(file.read_text().replace("\n", "\r\n").encode(encoding))
    assert facts(folder / path) == facts(path)


@pytest.mark.parametrize("raw", [True, False])
def test_appended_voxels(raw):
    grid = pyvista.ImageData(dimensions=(3, 2, 2)).cast_to_unstructured_grid()  # voxels
    writer = vtk.vtkXMLUnstructuredGridWriter(file_name="voxels.vtu", encode_appended_data=not raw)
    writer.SetInputData(grid)
    writer.Write()
    assert measures(facts("voxels.vtu")) == [2, 10]


@pytest.mark.parametrize("binary", [True, False])
@pytest.mark.parametrize("suffix", ["stl", "ply", "obj", "vtk", "vtp"])
def test_closed_surfaces(suffix, binary):
    box = pyvista.Box((0, 2, 0, 1, 0, 1)).clean()
    box = box.triangulate() if suffix == "stl" else box
    box.save(f"box.{suffix}", binary=binary)
    found = facts(f"box.{suffix}")
    assert (found["dimension"], found["ambient_dimension"]) == (2, 3)
    assert measures(found) == [10, 0]


def test_obj_with_relative_indices_and_a_concave_polygon():
    corners = "".join(f"v {x} {y} 0\n" for x, y in ((2, 0), (2, 1), (1, 1), (1, 2), (0, 2), (0, 0)))
    Path("ell.obj").write_text(corners + "vn 0 0 1\nf " + " ".join(f"{i}//1" for i in range(-6, 0)))
    assert measures(facts("ell.obj")) == [3, 8]


def test_branching_polylines_in_a_plane():
    points = [[0, 0, 7], [1, 0, 7], [2, 0, 7], [1, 3, 7], [5, 5, 7], [5, 6, 7.0]]
    pyvista.PolyData(points, lines=[3, 0, 1, 2, 2, 1, 3, 2, 4, 5]).save("tree.vtk", binary=False)
    found = facts("tree.vtk")
    assert (found["dimension"], found["ambient_dimension"]) == (1, 2)
    assert measures(found) == [6, 5]


def test_mixed_cells_of_either_orientation_with_a_noisy_z():
    points = np.array([[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0], [2, 0, 0], [9, 9, 9.0]])
    points[:, 2] += 3 + 1e-9 * np.arange(6)
    cells = [("quad", [[0, 3, 2, 1]]), ("triangle", [[1, 4, 2]])]
    meshio.write_points_cells("mixed.vtu", points, cells)
    found = facts("mixed.vtu")
    assert (found["cells"], found["ambient_dimension"]) == (3, 2)
    assert measures(found) == [1.5, 4 + 2**0.5]
    field = {"diffusion": 1, "reaction": 0, "initial": "z", "exact": 3}
    case = {"mesh": {"file": "mixed.vtu"}, "fields": {"u": field}, "time": {"end": 1}}
    assert run(case).errors["u"] < 1e-8


@pytest.mark.parametrize(
    ("kind", "measure"), [("quad8", 1.2), ("quad9", 1.2), ("hexahedron20", 1.1)]
)
def test_curved_cells_stay_curved(kind, measure):
    """One edge bulges by 0.3: a parabola, which adds two thirds of that."""
    square = np.array([[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0.0]])
    middles, up = (square + np.roll(square, -1, axis=0)) / 2, np.array([0, 0, 1])
    points = {
        "quad8": np.vstack([square, middles]),
        "quad9": np.vstack([square, middles, [0.5, 0.4, 0]]),
        "hexahedron20": np.vstack([square, square + up, middles, middles + up, square + up / 2]),
    }[kind]
    points[8 if kind == "hexahedron20" else 4, 1] -= 0.3
    meshio.write_points_cells("curved.vtu", points, [(kind, [range(len(points))])])
    assert [facts("curved.vtu", refine=n)["measure"] for n in (0, 1)] == pytest.approx(
        [measure] * 2
    )


def test_our_own_meshes():
    assert facts(MESHES / "disk_with_hole.msh")["measure"] == pytest.approx(0.91 * np.pi, rel=1e-5)
    assert facts(MESHES / "sphere.msh", scale=2.0)["measure"] == pytest.approx(16 * np.pi, rel=2e-4)
    assert [b["name"] for b in facts(MESHES / "ventricle.msh")["boundaries"]] == [
        "ENDO",
        "EPI",
        "BASE",
    ]


def test_tags_and_fibres_from_other_files():
    meshio.write_points_cells("bare.vtu", POINTS, [("tetra", TETRAHEDRA)])
    shuffled = [("triangle", 11 - LEFT)]
    meshio.write_points_cells("faces.xdmf", POINTS[::-1], shuffled, cell_data={"marker": [[7, 7]]})
    data = {"tags": [TAGS[::-1]], "f0": [FIBRES]}
    meshio.write_points_cells("cells.vtk", POINTS, [("tetra", TETRAHEDRA[::-1])], cell_data=data)
    assert measures(facts("bare.vtu", data=["faces.xdmf", "cells.vtk"])) == [2, 10, 1, 1, 1]
    np.savetxt("f.lon", FIBRES, header="1", comments="")
    for source in ("cells.vtk", "f.lon"):
        domain = build_domain(Mesh(file="bare.vtu", fibres=source), MPI.COMM_SELF)
        assert (domain.fibres[..., 1, 1] == 1).all()


@settings(max_examples=25)
@given(st.permutations(range(12)), st.permutations(range(14)), st.permutations(range(4)))
def test_renumbering_keeps_measures_and_tags(nodes, cells, corners):
    blocks = [("tetra", [row[corners]]) for row in TETRAHEDRA] + [
        ("triangle", [row]) for row in LEFT
    ]
    blocks = [(blocks[i][0], np.argsort(nodes)[np.array(blocks[i][1])]) for i in cells]
    tags = [[[*TAGS, 7, 7][i]] for i in cells]
    meshio.write_points_cells("shuffled.vtu", POINTS[nodes], blocks, cell_data={"tags": tags})
    assert measures(facts("shuffled.vtu")) == [2, 10, 1, 1, 1]


def cut(path, fraction=0.8):
    data = Path(path).read_bytes()
    Path(path).write_bytes(data[: int(fraction * len(data))])
    return path


def without(path, other):
    Path(other).unlink()
    return path


def inflated():
    text = Path(FORMATS["gmsh-2.2"]()).read_text()
    Path("block.msh").write_text(text.replace("$Nodes\n12", "$Nodes\n999999999999"))
    return "block.msh"


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: cut(gmsh4("4.1", True)), "truncated"),
        (lambda: cut(FORMATS["vtu"]()), "truncated"),
        (inflated, "999999999999 entries are announced"),
        (lambda: gmsh4("4.1", False, points=POINTS * [1, 1, 0]), "zero size"),
        (lambda: gmsh4("4.1", False, points=POINTS * [1, 1, np.nan]), "NaN"),
        (lambda: gmsh4("4.1", False, cells=TETRAHEDRA + 2), "names a node"),
        (lambda: Path(carp()).rename("block.step"), 'unknown mesh format ".step"'),
        (lambda: without(carp(), "block.pts"), "companion file block.pts is missing"),
        (
            lambda: without(FORMATS["xdmf-grids"](), "block.h5"),
            "companion file block.h5 is missing",
        ),
        (lambda: "block.msh", "no such file"),
    ],
)
def test_a_bad_file_is_named_with_its_cause(make, cause):
    with pytest.raises(fhn.InputError, match=f"^block.*{cause}"):
        facts(make())


@needs_shared
@pytest.mark.parametrize("name", public_meshes())
def test_public_meshes(name):
    expected = public_meshes()[name]
    found = facts(SHARED / "meshes" / name / expected["file"])
    for key in ("dimension", "measure", "boundary_measure"):
        assert found[key] == pytest.approx(expected[key], rel=1e-6)
    for key in ("regions", "boundaries"):
        close = [
            part | {"measure": pytest.approx(part["measure"], rel=1e-6)} for part in expected[key]
        ]
        assert found[key] == close
