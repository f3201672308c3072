"""Files of other programs' writers, oddities of the formats, and what is taken from a file."""

import itertools
import json
import re
from pathlib import Path

from mpi4py import MPI

import dolfinx
import meshio
import numpy as np
import pytest
import pyvista
import ufl
import vtk
from mesh_checks import assert_is_right, facts_of, table_of
from mesh_oddities import HALVES, ODDITIES, SQUARE, carp, grid, item, part, save, saved, xdmf
from support import ROOT, SHARED, command, last_state, needs_shared, python, record, run, write_case

import fhn_dolfinx as fhn

CHECKS = ROOT / "tests" / "helpers" / "mesh_checks.py"


@pytest.mark.parametrize("name", ODDITIES)
def test_an_oddity_is_read_rightly(name):
    write, right = ODDITIES[name]
    assert_is_right(table_of(write()), right)


@pytest.mark.mpi
@pytest.mark.slow
def test_the_oddities_are_read_rightly_on_two_ranks():
    assert f"{len(ODDITIES)} are right" in python(CHECKS, "oddities", ranks=2)


@pytest.mark.slow
def test_spoilt_files_end_quickly_with_a_mesh_or_our_own_words():
    assert int(re.search(r"(\d+) refusals", python(CHECKS, "damage", 20))[1]) > 1000


def reported_faults():
    path = SHARED / "faults" / "meshes" / "expected.json"
    return json.loads(path.read_text()) if path.exists() else {}


@needs_shared
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", reported_faults())
def test_files_that_were_misread(name):
    entry = reported_faults()[name]
    path, right = SHARED / "faults" / "meshes" / entry["file"], entry["right"]
    table = {"file": str(path)}
    if path.suffix == ".toml":
        table = fhn.load_case(path).mesh.model_dump(exclude_defaults=True)
    warning = {"degenerate": "zero size", "carp_bilayer": "only line"}
    right["warning"] = next((text for start, text in warning.items() if name.startswith(start)), "")
    assert_is_right(table | {"weld": "unwelded" in name}, right)


def written_by_vtk(mesh):
    """With each option of the legacy writer and of the XML one."""
    kind = "PolyData" if isinstance(mesh, pyvista.PolyData) else "UnstructuredGrid"
    legacy = itertools.product((42, 51), (1, 2))
    writers = [
        getattr(vtk, f"vtk{kind}Writer")(file_name="m.vtk", file_version=v, file_type=t)
        for v, t in legacy
    ]
    for mode, encodes, compressor, header, order in itertools.product(
        (0, 1, 2), (0, 1), range(4), (32, 64), (0, 1)
    ):
        if mode == 2 or encodes:
            writer = getattr(vtk, f"vtkXML{kind}Writer")(
                file_name=f"m.vt{kind[0].lower()}", data_mode=mode
            )
            writer.SetEncodeAppendedData(encodes)
            writer.SetCompressorType(compressor)
            writer.SetHeaderType(header)
            writer.SetByteOrder(order)
            writer.SetBlockSize(128)
            writers.append(writer)
    for writer in writers:
        writer.SetInputData(mesh)
        writer.Write()
        yield writer.GetFileName()


@pytest.mark.parametrize("surface", [False, True])
def test_vtk_with_each_of_its_options(surface):
    mesh = pyvista.ImageData(dimensions=(4, 3, 2)).triangulate()
    mesh = mesh.extract_surface(algorithm=None).triangulate().compute_normals() if surface else mesh
    mesh.cell_data["flags"] = np.arange(mesh.n_cells) % 2 == 0
    mesh.cell_data["notes"] = ["a b"] * mesh.n_cells
    mesh.cell_data["Material ID"] = np.uint8(1 + (mesh.cell_centers().points[:, 0] > 1))
    mesh.set_active_scalars("Material ID")
    bits = vtk.vtkBitArray(name="bits", number_of_tuples=mesh.n_points)
    bits.Fill(1)
    mesh.GetPointData().AddArray(bits)
    mesh.point_data["fiber"] = np.float32(mesh.points + 1)
    for path in written_by_vtk(mesh):
        back = pyvista.read(path).compute_cell_sizes()
        sizes = np.abs(back["Area" if surface else "Volume"])
        facts = facts_of({"file": path})[1]
        assert facts["regions"] == pytest.approx(
            {str(k): sizes[back["Material ID"] == k].sum() for k in (1, 2)}
        )
        assert facts["fibres_from"] == ["fiber"]


@pytest.mark.parametrize(
    ("kind", "order"),
    [
        (22, 2),
        (24, 2),
        (25, 2),
        (28, 2),
        (29, 2),
        *itertools.product((68, 69, 70, 71, 72), (1, 2, 3)),
    ],
)
def test_curved_cells_of_vtk(kind, order):
    """x grows by a factor of 1 + y/2, which cells of every order hold or measure alike."""
    source = vtk.vtkCellTypeSource(cell_type=kind, cell_order=order, output_precision=1)
    source.SetBlocksDimensions(2, 1, 1)
    source.Update()
    mesh = pyvista.wrap(source.GetOutput())
    mesh.points[:, 0] *= 1 + mesh.points[:, 1] / 2
    for name in ("m.vtu", "m.vtk"):
        facts = facts_of({"file": saved(mesh, name), "weld": True, "refine": 1})[1]
        assert facts["measure"] == pytest.approx(2 if kind == 68 else 2.5)


@pytest.fixture
def gmsh():
    try:
        import gmsh
    except OSError as error:  # it needs OpenGL's libraries
        pytest.skip(str(error))
    gmsh.initialize(interruptible=False)
    gmsh.option.setNumber("General.Verbosity", 0)
    yield gmsh
    gmsh.finalize()


def mesh_of_two_boxes(gmsh, dimension, order, tensor):
    occ = gmsh.model.occ
    add = occ.addBox if dimension == 3 else lambda x, y, z, w, h, _: occ.addRectangle(x, y, z, w, h)
    boxes = [(dimension, add(x, 0, 0, width, 1, 1)) for x, width in ((0, 1), (1, 2))]
    occ.fragment(boxes[:1], boxes[1:])
    occ.synchronize()
    for tag in (1, 2):
        gmsh.model.addPhysicalGroup(dimension, [tag], tag)
    [(_, wall)] = gmsh.model.getEntitiesInBoundingBox(
        -0.1, -0.1, -0.1, 0.1, 1.1, 1.1, dimension - 1
    )
    gmsh.model.addPhysicalGroup(dimension - 1, [wall], 7)
    gmsh.option.setNumber("Mesh.MeshSizeMin", 0.7)
    if tensor:
        gmsh.model.mesh.setTransfiniteAutomatic()
    gmsh.model.mesh.generate(dimension)
    gmsh.option.setNumber("Mesh.SecondOrderIncomplete", order < 0)
    gmsh.model.mesh.setOrder(abs(order))


@pytest.mark.parametrize("tensor", [False, True])
@pytest.mark.parametrize("order", [1, 2, -2])
@pytest.mark.parametrize("dimension", [2, 3])
def test_gmsh_with_each_of_its_formats(gmsh, dimension, order, tensor):
    mesh_of_two_boxes(gmsh, dimension, order, tensor)
    msh = itertools.product((2.2, 4.1), (0, 1), (0, 1))
    settings = [("msh", {"MshFileVersion": v, "Binary": b, "SaveParametric": p}) for v, b, p in msh]
    settings += [
        ("msh", {"MshFileVersion": 4.0, "Binary": 0}),
        ("vtk", {"Binary": 0}),
        ("vtk", {"Binary": 1}),
    ]
    settings += [("mesh", {"SaveElementTagType": 2}), ("inp", {"SaveGroupsOfNodes": 1})]
    for suffix, options in settings:
        for name, value in options.items():
            gmsh.option.setNumber(f"Mesh.{name}", value)
        gmsh.write(f"m.{suffix}")
        facts = facts_of({"file": f"m.{suffix}"})[1]
        found = [facts["measure"], facts["boundary_measure"], *facts["regions"].values()][:4]
        assert found == pytest.approx([3, 8 if dimension == 2 else 14, 1, 2]), (suffix, options)
        assert next(iter(facts["boundaries"].values())) == pytest.approx(1)
        assert not facts["warnings"]


def test_a_mesh_that_gmsh_has_partitioned(gmsh):
    mesh_of_two_boxes(gmsh, 3, 1, False)
    gmsh.option.setNumber("Mesh.PartitionCreateGhostCells", 1)
    gmsh.model.mesh.partition(3)
    for version, binary in itertools.product((2.2, 4.1), (0, 1)):
        gmsh.option.setNumber("Mesh.MshFileVersion", version)
        gmsh.option.setNumber("Mesh.Binary", binary)
        gmsh.write("m.msh")
        assert_is_right({"file": "m.msh"}, {"regions": {"1": 1, "2": 2}, "boundaries": {"7": 1}})


@pytest.mark.parametrize("shape", ["triangle", "quadrilateral", "tetrahedron", "hexahedron"])
def test_dolfinx_with_each_of_its_writers(shape):
    kind, dimension = dolfinx.mesh.to_type(shape), 2 + ("hedron" in shape)
    make = dolfinx.mesh.create_unit_cube if dimension == 3 else dolfinx.mesh.create_unit_square
    mesh = make(MPI.COMM_SELF, *[2] * dimension, kind)
    tags = {}
    for name, own, value, where in (("c", dimension, 3, 0.51), ("f", dimension - 1, 7, 0.01)):
        mesh.topology.create_connectivity(own, dimension)
        chosen = dolfinx.mesh.locate_entities(mesh, own, lambda x, where=where: x[0] < where)
        tags[name] = dolfinx.mesh.meshtags(mesh, own, chosen, np.full_like(chosen, value))
        tags[name].name = name
    whole = {"measure": 1, "boundary_measure": 2 * dimension}
    for encoding in (dolfinx.io.XDMFFile.Encoding.HDF5, dolfinx.io.XDMFFile.Encoding.ASCII):
        with dolfinx.io.XDMFFile(mesh.comm, "m.xdmf", "w", encoding=encoding) as file:
            file.write_mesh(mesh)
            for own in tags.values():
                file.write_meshtags(own, mesh.geometry)
        assert_is_right({"file": "m.xdmf"}, whole | {"regions": {"3": 0.5}, "boundaries": {"7": 1}})
    with dolfinx.io.VTKFile(mesh.comm, "m.pvd", "w") as file:
        file.write_mesh(mesh)
    assert_is_right({"file": str(next(Path().glob("*.pvtu")))}, whole)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        *(
            (f"m.{suffix}", {"binary": b})
            for suffix in ("ply", "stl", "vtk", "vtu")
            for b in (False, True)
        ),
        *(("m.xdmf", {"data_format": form}) for form in ("XML", "Binary", "HDF")),
        *((f"m.{suffix}", {}) for suffix in ("off", "obj", "inp", "mesh", "meshb", "xml")),
    ],
)
def test_meshio_with_each_of_its_options(name, options):
    points = np.vstack([SQUARE, [1, 1, 2]])
    meshio.write_points_cells(
        name, points, [("triangle", np.int32([*HALVES, [1, 2, 4]]))], **options
    )
    assert_is_right({"file": name}, {"measure": 2, "boundary_measure": 5 + 5**0.5})


@pytest.mark.parametrize(
    ("write", "cause"),
    [
        (lambda: save("m.inp", part("P", "*NGEN\n1, 9\n")), r"\*NGEN is not read"),
        (
            lambda: save("m.inp", part("P").replace("*Node", "*Node, scale=2")),
            r"\*NODE, SCALE is not",
        ),
        (lambda: save("m.inp", part("P").replace("CPS3", "C3D6")), "type C3D6"),
        (
            lambda: save("m.inp", part("P").replace("1, 1, 2, 3\n2,", "1, 1, 2, 3, 2\n")),
            "has not 3 nodes",
        ),
        (lambda: save("m.mesh", "Dimension 2 Vertices 1 0 0 0 Mirror 1 2 End"), "keyword Mirror"),
        (
            lambda: save("m.mesh", "Dimension 2 Vertices 1 0 0 0 1 1 0 End"),
            "1 entries are announced, and 6",
        ),
        (lambda: save("m.obj", "v 0 0 0\ncstype bezier\n"), 'statement "cstype"'),
        (lambda: save("m.off", "4OFF\n0 0 0\n"), "4OFF is not read"),
        (lambda: carp(SQUARE, ["Tr 0 1 2 3 1"]), "has not 3 nodes and at most one tag"),
        (lambda: carp([*SQUARE, [1, 2]], ["Tr 0 1 2"]), "5 entries are announced"),
        (lambda: carp(SQUARE, ["Qd 0 1 3 2"]), "edges of the quadrilateral at"),
        (lambda: carp(SQUARE, ["Tr 0 1 two"]), "'two' stands where a number belongs"),
        (
            lambda: xdmf('<Geometry><DataItem ItemType="HyperSlab" Dimensions="3"/></Geometry>'),
            "HyperSlab",
        ),
        (
            lambda: xdmf(f"<Geometry>{item(SQUARE).replace('4 3', '3 3')}</Geometry>"),
            "more numbers follow",
        ),
        (lambda: saved(pyvista.UnstructuredGrid([4, 0, 1, 2, 3], [77], SQUARE), "m.vtu"), "Bézier"),
        (lambda: save("m.surf", "1\nTr 0 1 2\n"), "name it in mesh.data|it in mesh.data"),
        (
            lambda: {
                "file": carp(np.eye(5, 3), ["Tt 0 1 2 3"]),
                "data": [save("m.surf", "1\nTr 0 1 4\n")],
            },
            "its cells are not those of mesh.file",
        ),
    ],
)
def test_what_is_not_read_is_refused_by_name(write, cause):
    with pytest.raises(fhn.InputError, match=rf"^m\.\w+: .*({cause})"):
        facts_of(table_of(write()))


def heat(mesh, **more):
    field = {"diffusion": 1, "reaction": 0, "initial": "x"}
    return {"mesh": mesh, "fields": {"u": field}, "time": {"end": 0.1, "step": 0.05}, **more}


def test_arrays_that_could_serve_equally_matter_only_where_they_differ():
    mesh = {"file": saved(grid(region=[1, 2], material=[1, 3], label=[1, 4]), "m.vtu")}
    for tag in (1, 2):
        run(heat(mesh, region=[{"where": tag, "diffusion": {"u": 0}}]))
    mesh = {"file": saved(grid(region=[1, 2], material=[2, 1]), "m.vtu")}
    run(heat(mesh))
    case = heat(mesh, region=[{"where": 1, "diffusion": {"u": 0}}])
    with pytest.raises(
        fhn.InputError, match=r"region and material could each.*Name one in mesh\.tags"
    ):
        run(case)
    assert record(run(case, {"mesh.tags": "material"}).folder)["mesh"]["tags_from"] == ["material"]


def test_normals_and_equal_arrays_are_not_taken_for_fibres():
    changes = {"fields.u.diffusion": {"along": 1, "across": 0.1}}
    with pytest.raises(fhn.InputError, match="has no fibres: its vectors Normals, up are"):
        run(heat({"file": ODDITIES["normals_that_are_no_fibres"][0]()}), changes)
    with pytest.raises(fhn.InputError, match=r"name the array of the fibres.*fiber_endo"):
        run(
            heat({"file": saved(grid(fiber_endo=SQUARE[1:3], fiber_epi=SQUARE[2:]), "m.vtu")}),
            changes,
        )


@pytest.mark.slow
def test_the_commands_say_which_arrays_they_took():
    mesh = {"file": saved(grid(Voltage=[1.0, 2.0], elemTag=[1, 2], f0=SQUARE[1:3]), "m.vtu")}
    case = heat(mesh, output={"pictures": False})
    case["fields"]["u"]["diffusion"] = {"along": 1, "across": 0.5}
    for arguments in (("mesh", "m.vtu"), ("check", write_case(case)), ("run", "case.toml")):
        said = command(*arguments)
        assert "Tags come from the array elemTag" in said and "come from the array f0" in said


def test_many_tags_take_no_mask_each():
    mesh = pyvista.Plane(i_resolution=200, j_resolution=100).triangulate()
    mesh.cell_data["region"], mesh.cell_data["index"] = np.arange(40_000) // 4, np.arange(40_000)
    domain, facts = facts_of({"file": saved(mesh, "m.vtp")})
    assert np.allclose([*facts["regions"].values()], np.full(10_000, 1e-4), rtol=1e-3)
    assert domain.regions[77].sum() == 4 and domain.regions.kinds.nbytes <= 8 * 40_000
    del mesh.cell_data["region"]
    assert not facts_of({"file": saved(mesh, "m.vtp")})[1]["regions"]


def test_heat_crosses_a_seam_only_once_it_is_welded():
    case = heat({"file": ODDITIES["pieces_that_touch"][0]()}, time={"end": 5})
    with pytest.warns(fhn.CaseWarning, match=r"m\.vtu: its pieces touch.*mesh\.weld = true"):
        apart = last_state(case)["u"].x.array
    assert (apart.min(), apart.max()) == pytest.approx((1 / 3, 2 / 3), abs=1e-3)
    assert last_state(case, {"mesh.weld": True})["u"].x.array == pytest.approx(0.5, abs=1e-3)


def test_pieces_that_touch_without_matching_nodes_are_told_of():
    points = np.vstack([SQUARE[:3], [[1, 0.1, 0], [2, 0, 0], [1, 0.9, 0]]])
    meshio.write_points_cells("m.vtu", points, [("triangle", [[0, 1, 2], [3, 4, 5]])])
    assert_is_right({"file": "m.vtu"}, {"warning": "Mesh them together"})


def test_a_set_of_nodes_is_a_boundary_and_a_site():
    mesh = {
        "file": carp(SQUARE, ["Tr 0 1 2 1", "Tr 0 2 3 1"]),
        "data": save("west.vtx", "2\nextra\n0\n3\n"),
    }
    case = heat(mesh, boundary=[{"where": "west", "flux": {"u": 2}}])
    case["stimulus"] = [{"where": "west", "duration": 0.1, "amplitude": 3}]
    u = last_state(case)["u"]
    assert dolfinx.fem.assemble_scalar(dolfinx.fem.form(u * ufl.dx)) == pytest.approx(
        0.5 + 0.2 + 0.3, rel=1e-4
    )


@pytest.mark.parametrize("start", ["title\n\nASCII\n", "\n \n ascii "])
def test_blanks_may_stand_around_the_mode_of_a_legacy_file(start):
    body = "DATASET POLYDATA\nPOINTS 3 float\n0 0 0 1 0 0 0 1 0\nPOLYGONS 1 4\n3 0 1 2\n"
    Path("m.vtk").write_text(f"# vtk DataFile Version 2.0\n{start}{body}")
    assert facts_of({"file": "m.vtk"})[1]["measure"] == pytest.approx(pyvista.read("m.vtk").area)


def test_curved_cells_with_their_own_middle_nodes_are_told_to_weld():
    corners, cells = (
        np.array([[0.0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0]]),
        [[0, 1, 2], [0, 2, 3]],
    )
    middles = (corners[cells] + corners[np.roll(cells, -1, axis=1)]).reshape(-1, 3) / 2
    nodes = np.hstack([cells, np.arange(4, 10).reshape(2, 3)])
    meshio.Mesh(np.vstack([corners, middles]), [("triangle6", nodes)]).write("m.vtu")
    with pytest.raises(fhn.InputError, match=r"mesh\.weld = true"):
        facts_of({"file": "m.vtu"})
    assert facts_of({"file": "m.vtu", "weld": True})[1]["measure"] == pytest.approx(1)


def named_cable(name):
    """Its second half, and its right end, have that name and that name twice."""
    Path("m.msh").write_text(
        f'$MeshFormat\n2.2 0 8\n$EndMeshFormat\n$PhysicalNames\n2\n1 2 "{name}"\n0 3 "{name * 2}"\n'
        "$EndPhysicalNames\n$Nodes\n3\n1 0 0 0\n2 1 0 0\n3 2 0 0\n$EndNodes\n$Elements\n3\n"
        "1 1 2 1 1 1 2\n2 1 2 2 1 2 3\n3 15 2 3 1 3\n$EndElements\n",
        encoding="utf-8",
    )
    return {
        "mesh": {"file": "m.msh"},
        "fields": {"u": {"diffusion": 1, "reaction": 0}},
        "region": [{"where": name, "diffusion": {"u": 2}}],
        "stimulus": [{"where": [name], "duration": 1, "amplitude": 1}],
        "boundary": [{"where": name * 2, "flux": {"u": "3*(t < 1)"}}],
        "time": {"end": 10},
    }


def test_the_name_of_a_group_may_hold_any_character():
    name = 'LGE >= 50% [/b] "é", #1'
    case = named_cable(name)
    assert last_state(case)["u"].x.array == pytest.approx((1 + 3) / 2, rel=1e-2)
    with pytest.raises(fhn.InputError, match=r'unknown name "LGE".*It has .*LGE >= 50%'):
        fhn.Simulation(fhn.load_case(case, {"region[0].where": "LGE > 50"}))


@pytest.mark.parametrize("name", ["x < 1", "all"])
def test_a_name_that_is_a_condition_too_is_warned_of(name):
    with pytest.warns(fhn.CaseWarning, match=r"write \{ cells = 2 \}"):
        fhn.Simulation(named_cable(name) | {"boundary": [], "region": []})
