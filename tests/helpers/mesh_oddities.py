"""Small files, each with one oddity that a format allows, and what is right for it.

Unless it says otherwise, the mesh is the unit square in two triangles.
"""

import gzip
import struct
from pathlib import Path

import h5py
import meshio
import numpy as np
import pyvista
import vtk
from mesh_files import numbered, rows
from scipy.io import netcdf_file

SQUARE = np.array([[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0.0]])
HALVES = np.array([[0, 1, 2], [0, 2, 3]])
CORNER = np.vstack([np.zeros(3), np.eye(3)])
TAGGED = {"regions": {"1": 0.5, "2": 0.5}}
SOLID = {"dimension": 3, "measure": 1 / 6, "boundary_measure": 1.5 + 3**0.5 / 2}
TRIANGLE = {"measure": 0.5, "boundary_measure": 2 + 2**0.5}
TWO = {"measure": 2, "boundary_measure": 8}
ODDITIES = {}


def oddity(**right):
    """The function writes into the working folder, and returns a file or a `[mesh]` table."""

    def register(write):
        usual = {
            "dimension": 2,
            "measure": 1,
            "boundary_measure": 4,
            "regions": {},
            "boundaries": {},
        }
        ODDITIES[write.__name__] = write, usual | right
        return write

    return register


def save(name, content):
    Path(name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return name


def grid(**cell_data):
    mesh = pyvista.UnstructuredGrid({5: HALVES}, SQUARE)
    for name, values in cell_data.items():
        mesh.cell_data[name] = np.array(values)
    return mesh


def saved(mesh, name, **options):
    mesh.save(name, **options)
    return name


@oddity(**TAGGED)
def medit_with_a_section_for_each_block():
    blocks = [("triangle", [cell]) for cell in HALVES]
    meshio.write_points_cells("m.mesh", SQUARE, blocks, cell_data={"ref": [[1], [2]]})
    return "m.mesh"


@oddity(regions={"3": 1})
def medit_with_second_order_cells_under_the_first_order_keyword():
    points = np.vstack([SQUARE, (SQUARE + np.roll(SQUARE, -1, axis=0)) / 2, [0.5, 0.5, 0]])
    cells = "Quadrilaterals 1\n1 2 3 4 5 6 7 8 9 3\nEnd\n"
    return save(
        "m.mesh", "MeshVersionFormatted 2 Dimension 3 Vertices 9\n" + rows(points, "", " 0") + cells
    )


def part(name, sets=""):
    nodes, cells = (numbered(x).replace(" ", ", ") for x in (SQUARE[:, :2], HALVES + 1))
    return f"*Part, name={name}\n*Node\n{nodes}*Element,\n type=CPS3\n{cells}{sets}*End Part\n"


def assembly(*instances, more=""):
    listed = (
        f"*Instance, name=I{k}, part={p}\n{x}*End Instance\n" for k, (p, x) in enumerate(instances)
    )
    return f"*Assembly, name=All\n{''.join(listed)}{more}*End Assembly\n"


@oddity(bounding_box=[[6, 0], [7, 1]])
def abaqus_with_an_instance_that_is_shifted_and_turned():
    return save("m.inp", part("P") + assembly(("P", "7., 0., 0.\n7., 0., 0., 7., 0., 1., 90.\n")))


@oddity(**TWO, regions={"I0.low": 0.5, "I1.low": 0.5, "top": 0.5}, boundaries={"side": 1})
def abaqus_with_two_instances_and_their_sets():
    more = "*Elset, elset=top, instance=I1\n2\n*Surface, name=side\nI0.low, S2\n"
    instances = assembly(("P", ""), ("P", "3., 0., 0.\n"), more=more)
    return save("m.inp", part("P", "*Elset, elset=low\n1\n") + instances)


@oddity(**TWO)
def abaqus_with_two_parts_and_one_that_is_unused():
    return save(
        "m.inp", part("P") + part("Q") + part("R") + assembly(("P", ""), ("Q", "3., 0., 0.\n"))
    )


@oddity()
def abaqus_with_a_reference_point_and_its_mass():
    more = "*Node\n1, 8., 8., 0.\n*Element, type=MASS, elset=m\n1, 1\n"
    return save("m.inp", part("P") + assembly(("P", ""), more=more))


@oddity(**TRIANGLE)
def abaqus_with_cylindrical_nodes_and_an_empty_field():
    return save(
        "m.inp", "*Node, system=C\n1,,,\n2, 1., 30.\n3, 1., 120.\n*Element, type=S3\n1, 1, 2, 3\n"
    )


@oddity(**TRIANGLE, bounding_box=[[1, 5], [2, 6]])
def abaqus_with_a_local_system_and_nodes_in_another_file():
    save("nodes.txt", "1, 0., 0.\n2, 1., 0.\n3, 0., 1.\n")
    system = "*System\n2., 5., 0., 2., 6., 0.\n"
    return save("m.inp", system + "*Node, input=nodes.txt\n*Element, type=CPE3\n1, 1, 2, 3\n")


CUBE = np.vstack([SQUARE, SQUARE + np.array([0, 0, 1])])
UNIT_CUBE = {"dimension": 3, "boundary_measure": 6}


@oddity(**UNIT_CUBE)
def abaqus_with_a_continuum_shell():
    cell = "*Element, type=SC8R\n1, 1, 2, 3, 4,\n5, 6, 7, 8\n"
    return save("m.inp", "*Node\n" + numbered(CUBE).replace(" ", ",") + cell)


@oddity(**UNIT_CUBE)
def abaqus_with_the_centre_of_a_hexahedron_before_its_faces():
    lattice = np.array(list(np.ndindex(3, 3, 3))) / 2
    edges, faces = (lattice[(lattice == 0.5).sum(axis=1) == n] for n in (1, 2))
    nodes = numbered(np.vstack([CUBE, edges, [0.5] * 3, faces])).replace(" ", ",")
    return save(
        "m.inp", f"*Node\n{nodes}*Element, type=C3D27\n1,{','.join(map(str, range(1, 28)))}\n"
    )


def xdmf(*grids):
    return save(
        "m.xdmf", f"<Xdmf><Domain>{''.join(f'<Grid>{x}</Grid>' for x in grids)}</Domain></Xdmf>"
    )


def item(values, number_type=' NumberType="Int"'):
    shape = " ".join(map(str, np.shape(values)))
    return f'<DataItem Dimensions="{shape}"{number_type}>{rows(np.atleast_2d(values))}</DataItem>'


TOPOLOGY = f'<Topology TopologyType="Triangle">{item(HALVES)}</Topology>'
GEOMETRY = f'<Geometry GeometryType="XY">{item(SQUARE[:, :2], "")}</Geometry>'
LEFT_EDGE = f'<Topology TopologyType="PolyLine" NodesPerElement="2">{item([[0, 3]])}</Topology>'


@oddity(**TAGGED)
def xdmf_with_tags_of_no_declared_type():
    return xdmf(
        f'{TOPOLOGY}{GEOMETRY}<Attribute Name="c" Center="Cell">{item([1, 2], "")}</Attribute>'
    )


@oddity(boundaries={"7": 1})
def xdmf_with_a_reference_to_its_geometry():
    shared = '<Geometry Reference="XML">/Xdmf/Domain/Grid/Geometry</Geometry>'
    marker = f'<Attribute Name="f" Center="Cell">{item([7])}</Attribute>'
    return xdmf(TOPOLOGY + GEOMETRY, LEFT_EDGE + shared + marker)


@oddity(arrays=["fibres", "sheets"], fibres_from=["fibres"])
def xdmf_with_a_copy_of_the_mesh_for_each_function():
    copies = GEOMETRY, GEOMETRY.replace("\n", " \n")
    arrays = (
        f'<Attribute Name="{name}">{item(SQUARE)}</Attribute>' for name in ("fibres", "sheets")
    )
    return xdmf(*(TOPOLOGY + copy + array for copy, array in zip(copies, arrays, strict=True)))


@oddity(regions={"upper": 0.5})
def xdmf_with_a_set():
    return xdmf(f'{TOPOLOGY}{GEOMETRY}<Set Name="upper" SetType="Cell">{item([1])}</Set>')


BY_HALVES = {"1": [1, 0, 0], "2": [0, 1, 0]}


@oddity(**TAGGED, boundaries={"7": 1}, fibre_by_region=BY_HALVES)
def dolfin_hdf5_with_markers_and_fibres():
    with h5py.File("m.h5", "w") as file:
        file.update({"mesh/coordinates": SQUARE[:, :2], "mesh/topology": HALVES})
        file["mesh/topology"].attrs["celltype"] = np.bytes_("triangle")
        file["mesh/cell_indices"] = [1, 0]
        file.update({"cells/topology": HALVES[::-1], "cells/values": np.uint64([2, 1])})
        file.update(
            {"facets/topology": [[0, 3], [0, 2]], "facets/values": np.uint64([7, 2**64 - 1])}
        )
        fibres = file.create_group("microstructure/f0")
        fibres.update(
            vector_0=[0.0, 1, 1, 0], cell_dofs=[0, 1, 2, 3], cells=[0, 1], x_cell_dofs=[0, 2, 4]
        )
        element = "VectorElement(FiniteElement('Discontinuous Lagrange', triangle, 0), dim=2)"
        fibres.attrs["signature"] = np.bytes_(element)
    return "m.h5"


def dolfin(body):
    return f'<?xml version="1.0"?>\n<dolfin xmlns:dolfin="http://example.org">{body}</dolfin>'


@oddity(**TAGGED, boundaries={"7": 1}, fibre_by_region=BY_HALVES)
def dolfin_xml_gzipped_with_markers_and_fibres_beside_it():
    meshio.write_points_cells("plain.xml", SQUARE[:, :2], [("triangle", HALVES)])
    side = '<value cell_index="1" local_entity="1" value="7"/>'
    domains = (
        f'<domains><mesh_value_collection dim="1" size="1">{side}</mesh_value_collection></domains>'
    )
    text = Path("plain.xml").read_text().replace("</mesh>", domains + "</mesh>")
    Path("plain.xml").unlink()
    marks = '<entity index="1" value="2"/><entity index="0" value="1"/>'
    save(
        "m_physical_region.xml", dolfin(f'<mesh_function dim="2" size="2">{marks}</mesh_function>')
    )
    dofs = (
        f'<dof index="0" value="{int(c == k)}" cell_index="{c}" cell_dof_index="{k}"/>'
        for c, k in np.ndindex(2, 2)
    )
    save("f.xml", dolfin(f'<function_data size="4">{"".join(dofs)}</function_data>'))
    return {"file": save("m.xml.gz", gzip.compress(text.encode(), mtime=0)), "fibres": "f.xml"}


@oddity(boundaries={"7": 1})
def dolfin_xml_with_numbered_facets():
    """By sorted vertices, facet 2 is (0, 3). As the cells first use them, it would lie inside."""
    meshio.write_points_cells("m.xml", SQUARE[:, :2], [("triangle", HALVES[::-1])])
    marks = "".join(f'<entity index="{k}" value="{7 * (k == 2)}"/>' for k in range(5))
    save("sides.xml", dolfin(f'<mesh_function dim="1" size="5">{marks}</mesh_function>'))
    return {"file": "m.xml", "data": ["sides.xml"]}


@oddity(**TAGGED)
def vtk_with_tags_that_are_bytes():
    mesh = grid(region=np.uint8([1, 2]))
    mesh.set_active_scalars("region")
    return saved(mesh, "m.vtk", binary=False)


@oddity(**TAGGED, fibres_from=["fiber"])
def vtk_with_components_that_have_no_name():
    mesh = grid(fiber=np.eye(3)[:2], region=[1, 2])
    mesh.GetCellData().GetArray("fiber").SetComponentName(0, "X")
    return saved(mesh, "m.vtk", binary=False)


@oddity(**TAGGED, tags_from=["region"])
def a_voltage_beside_the_tags():
    return saved(grid(Voltage=[-80.0, -80.0], region=[1, 2]), "m.vtu")


@oddity(regions={"5": 1}, tags_from=["kind"])
def an_array_that_numbers_the_cells():
    return saved(grid(CellIds=[0, 1], kind=[5, 5]), "m.vtu")


@oddity(**UNIT_CUBE)
def vtu_with_a_lagrange_hexahedron():
    return saved(pyvista.UnstructuredGrid([8, *range(8)], [72], CUBE), "m.vtu")


@oddity(**TAGGED)
def vtu_compressed_by_lz4():
    writer = vtk.vtkXMLUnstructuredGridWriter(file_name="m.vtu")
    writer.SetCompressorTypeToLZ4()
    writer.SetInputData(grid(region=[1, 2]))
    writer.Write()
    return "m.vtu"


@oddity(**TRIANGLE)
def vtu_with_a_hidden_cell():
    return saved(grid(vtkGhostType=np.uint8([0, 32])), "m.vtu")


@oddity(**TAGGED)
def pvtu_of_two_pieces():
    for index in (0, 1):
        grid(region=[1, 2]).extract_cells([index]).save(f"m_{index}.vtu")
    pieces = (
        '<PUnstructuredGrid><Piece Source="m_0.vtu"/><Piece Source="m_1.vtu"/></PUnstructuredGrid>'
    )
    return save("m.pvtu", f'<VTKFile type="PUnstructuredGrid">{pieces}</VTKFile>')


def ply(properties, faces, order="<"):
    header = (
        f"ply\nformat binary_{'little' if order == '<' else 'big'}_endian 1.0\nelement vertex 4\n"
        "property float x\nproperty float y\nproperty float z\n"
        f"element face 2\nproperty list uchar int vertex_indices\n{properties}end_header\n"
    )
    return save("m.ply", header.encode() + SQUARE.astype(order + "f4").tobytes() + faces)


@oddity()
def ply_with_colours_on_its_faces():
    properties = "".join(f"property uchar {name}\n" for name in ("red", "green", "blue"))
    return ply(properties, b"".join(struct.pack("<B3i3B", 3, *cell, 200, 9, 9) for cell in HALVES))


@oddity(**TAGGED)
def ply_big_endian_with_labels_on_its_faces():
    faces = b"".join(struct.pack(">B4i", 3, *cell, k) for k, cell in enumerate(HALVES, 1))
    return ply("property int label\n", faces, ">")


@oddity(measure=2, boundary_measure=8 + 2 * 12.5**0.5)
def obj_with_a_concave_quadrilateral():
    return save("m.obj", "v 4 0 0\nv 0.5 0.5 0\nv 0 4 0\nv 0 0 0\nf 1 2 3 4\n")


@oddity(warning="1 cell(s) of zero size")
def obj_with_a_face_of_no_size():
    return save("m.obj", rows(SQUARE, "v ") + rows(np.vstack([HALVES, [2, 2, 3]]) + 1, "f "))


def unwelded():
    meshio.write_points_cells(
        "m.vtu", SQUARE[HALVES.ravel()], [("triangle", np.arange(6).reshape(2, 3))]
    )
    return "m.vtu"


@oddity(boundary_measure=4 + 8**0.5, warning="touch but share no node")
def pieces_that_touch():
    return unwelded()


@oddity()
def pieces_that_are_welded():
    return {"file": unwelded(), "weld": True}


@oddity(**TAGGED, boundaries={"4": 1})
def chaste_binary():
    signature = b"#\n# Created by Chaste version 2024\n"
    save("m.node", b"4\t2\t0\t0\tBIN\n" + SQUARE[:, :2].tobytes() + signature)
    cells = b"".join(struct.pack("<3Id", *cell, k) for k, cell in enumerate(HALVES, 1))
    save("m.edge", b"1\t1\tBIN\n" + struct.pack("<2Id", 0, 3, 4) + signature)
    return save("m.ele", b"2\t3\t1\tBIN\n" + cells + signature)


@oddity(**UNIT_CUBE)
def chaste_with_a_hexahedron():
    save("m.ele", "1 8 0 HEX\n0 0 1 2 3 4 5 6 7\n")
    return save("m.node", "8 3 0 0\n" + numbered(CUBE, first=0))


@oddity()
def chaste_with_faces_for_cells():
    save("m.node", "4 3 0 0\n" + numbered(SQUARE, first=0))
    return save("m.face", "2 0\n" + numbered(HALVES, first=0))


@oddity(**TRIANGLE)
def stl_without_normals():
    facet = f"facet\nouter loop\n{rows(CORNER[:3], 'vertex ')}endloop\nendfacet\n"
    return save("m.stl", f"solid\n{facet}endsolid\n")


@oddity(dimension=1, boundary_measure=2)
def chaste_with_a_quadratic_line():
    save("m.ele", "1 3 0\n0 0 1 2\n")
    return save("m.node", "3 1 0 0\n0 0\n1 1\n2 0.5\n")


@oddity(**TAGGED, fibre_by_region=BY_HALVES)
def chaste_with_fibres():
    save("m.ele", "2 3 1\n" + numbered(HALVES, [1, 2], first=0))
    save("m.node", "4 2 0 0\n" + numbered(SQUARE[:, :2], first=0))
    return {"file": "m.node", "fibres": save("m.ortho", "2\n1 0 0 1\n0 1 1 0\n")}


@oddity(regions={"low": 0.5, "20": 0.5}, boundaries={"west": 1}, fibres_from=["fiber"])
def exodus_with_blocks_and_a_side_set():
    def text(*names):
        return np.array(names, "S8").view("S1").reshape(len(names), 8)

    variables = {"coordx": SQUARE[:, 0], "coordy": SQUARE[:, 1], "eb_names": text("low", "")}
    variables |= {"connect1": HALVES[:1] + 1, "connect2": HALVES[1:] + 1, "eb_prop1": [10, 20]}
    variables |= {"ss_prop1": [1], "elem_ss1": [2], "side_ss1": [3], "ss_names": text("west")}
    variables |= {"name_nod_var": text("fiber_x", "fiber_y")}
    variables |= {"vals_nod_var1": np.ones((1, 4)), "vals_nod_var2": np.zeros((1, 4))}
    with netcdf_file("m.e", "w", version=2) as file:
        for name, values in variables.items():
            values = np.int32(values) if np.asarray(values).dtype.kind == "i" else values
            for axis, size in enumerate(values.shape):
                file.createDimension(f"{name}{axis}", size)
            variable = file.createVariable(
                name, values.dtype, [f"{name}{k}" for k in range(values.ndim)]
            )
            variable[:] = values
            if name.startswith("connect"):
                variable.elem_type = "TRI3"
    return "m.e"


@oddity()
def exodus_in_hdf5():
    with h5py.File("m.exo", "w") as file:
        file.update(coord=SQUARE.T, connect1=HALVES + 1, eb_prop1=[0])
        file["connect1"].attrs["elem_type"] = np.bytes_("TRIANGLE")
    return "m.exo"


@oddity()
def off_with_colours():
    return save(
        "m.off",
        "COFF\n# a square\n4 2 0\n" + rows(SQUARE, "", " 9 9 9 255") + rows(HALVES, "3 ", " 1 0 0"),
    )


def carp(points, cells):
    save("m.elem", f"{len(cells)}\n" + "".join(f"{cell}\n" for cell in cells))
    return save("m.pts", f"{len(points)}\n" + rows(points))


@oddity(**TAGGED, fibre_by_region=BY_HALVES)
def carp_with_named_fibres_for_cells_of_two_kinds():
    file = carp([*SQUARE, [2, 0, 0]], ["Tr 0 1 2 1", "Tr 0 2 3 2", "Ln 1 4 3"])
    return {"file": file, "fibres": save("other.lon", "1\n1 0 0\n0 1 0\n1 1 0\n")}


@oddity(**TAGGED, fibre_by_region=BY_HALVES)
def a_file_of_fibres_that_has_tags_too():
    fibres = saved(grid(fiber=np.eye(3)[:2], region=[1, 1]), "f.vtu")
    return {"file": saved(grid(region=[1, 2], fiber=np.ones((2, 3))), "m.vtu"), "fibres": fibres}


@oddity(fibres_from=[])
def normals_that_are_no_fibres():
    surface = pyvista.PolyData.from_regular_faces(SQUARE, HALVES).compute_normals(
        cell_normals=False
    )
    surface.cell_data["up"] = np.tile([0.0, 0, 1], (2, 1))
    return saved(surface, "m.vtp")


@oddity(**SOLID, regions={"4": 1 / 6}, fibre_by_region={"4": [0, 0, 1]})
def carp_binary():
    def binary(name, header, body):
        return save(name, header.encode().ljust(1024, b"\0") + body)

    binary("m.belem", "1 0 666", struct.pack("<6i", 0, 0, 1, 2, 3, 4))
    binary("m.blon", "1 1 1 666", struct.pack(">3f", 0, 0, 1))
    return binary("m.bpts", "4 0 666", CORNER.astype("<f4").tobytes())


@oddity(**SOLID, regions={"1": 1 / 6}, boundaries={"base": 0.5}, sites=["apex"])
def carp_with_a_surface_and_a_site():
    data = [save("base.surf", "1\nTr 0 1 2\n"), save("apex.vtx", "1\nintra\n3\n")]
    return {"file": carp(CORNER, ["Tt 0 1 2 3 1"]), "data": data}


@oddity(**TAGGED, boundary_measure=4 + 8**0.5, warning="only line elements join")
def carp_with_layers_that_lines_join():
    layer = CORNER[:3]
    return carp(
        [*layer, *(layer + np.array([0, 0, 0.1]))], ["Tr 0 1 2 1", "Tr 3 4 5 2", "Ln 0 3 3"]
    )
