"""One small tagged mesh, written in every format by code that shares nothing with the readers."""

import itertools
import struct
from pathlib import Path

import h5py
import meshio
import numpy as np

# A 2 × 1 × 1 block of twelve tetrahedra. The cells with x < 1 have tag 1, and the others tag 2.
POINTS = np.array(list(itertools.product((0, 1, 2), (0, 1), (0, 1))), float)
TETRAHEDRA = np.array(
    [base + np.cumsum([0, *path]) for base in (0, 4) for path in itertools.permutations((4, 2, 1))]
)
TAGS = np.repeat([1, 2], 6)
LEFT = np.array([[0, 2, 3], [0, 1, 3]])  # the face x = 0, with tag 7
FIBRES = np.tile([0.0, 1.0, 0.0], (12, 1))


def rows(table, prefix="", suffix=""):
    return "".join(f"{prefix}{' '.join(f'{x:.17g}' for x in row)}{suffix}\n" for row in table)


def numbered(*columns, first=1):
    return rows(np.column_stack([first + np.arange(len(columns[0])), *columns]))


def through_meshio(name, key="tags", **options):
    def write():
        data = {key: [TAGS, [7, 7]]}
        data |= {"gmsh:geometrical": data[key]} if key.startswith("gmsh") else {}
        cells = [("tetra", TETRAHEDRA), ("triangle", LEFT)]
        meshio.write(name, meshio.Mesh(POINTS, cells, cell_data=data), **options)
        return name

    return write


def gmsh4(version, binary, points=POINTS, cells=TETRAHEDRA):
    """With gaps in the node numbers, an unused node, parametric nodes, and two tags on one face."""
    old = version == "4"

    def pack(kinds, *values):
        if binary:
            return struct.pack("<" + kinds, *values)
        return " ".join(map(str, values)).encode() + b"\n"

    def header(dimension, entity, kind, count):
        return pack("iiiQ", *((entity, dimension) if old else (dimension, entity)), kind, count)

    def totals(blocks, count):
        return pack("QQ", blocks, count) if old else pack("QQQQ", blocks, count, 1, 1000)

    def entity(number, *tags):
        return pack(f"i6dQ{len(tags)}iQ", number, *[0.0] * 6, len(tags), *tags, 0)

    every = np.vstack([points, [9, 9, 9]]).tolist()
    labels = [5 * n + 3 for n in range(len(every))]
    nodes = totals(1, len(every)) + header(2, 1, 1, len(every))
    if old:
        nodes += b"".join(pack("i5d", n, *x, 0.5, 0.5) for n, x in zip(labels, every, strict=True))
    else:
        nodes += pack(f"{len(labels)}Q", *labels) + b"".join(
            pack("5d", *x, 0.5, 0.5) for x in every
        )
    elements = totals(3, 14)
    for dimension, number, kind, block in (
        (2, 1, 2, LEFT),
        (3, 1, 4, cells[:6]),
        (3, 2, 4, cells[6:]),
    ):
        elements += header(dimension, number, kind, len(block))
        for row in (5 * block + 3).tolist():
            elements += pack(f"{1 + len(row)}{'i' if old else 'Q'}", 1, *row)
    sections = {
        "MeshFormat": f"{version} {int(binary)} 8\n".encode() + (pack("i", 1) if binary else b""),
        "PhysicalNames": '2\n2 7 "côté gauche"\n3 2 "right half"\n'.encode(),
        "Entities": pack("4Q", 0, 0, 1, 2) + entity(1, 7, 8) + entity(1, 1) + entity(2, 2),
        "Nodes": nodes,
        "Elements": elements,
    }
    end = b"\n" if binary else b""
    parts = (b"$%s\n%s%s$End%s\n" % (k.encode(), v, end, k.encode()) for k, v in sections.items())
    Path("block.msh").write_bytes(b"".join(parts))
    return "block.msh"


def carp():
    Path("block.pts").write_text("12\n" + rows(POINTS))
    cells = rows(np.column_stack([TETRAHEDRA, TAGS]), "Tt ", ".0") + rows(LEFT, "Tr ", " 7")
    Path("block.elem").write_text("14\n" + cells)
    Path("block.lon").write_text(rows(np.vstack([FIBRES, FIBRES[:2]])))
    return "block.lon"


def tetgen(first=0, second_order=False):
    points, cells = POINTS, TETRAHEDRA
    if second_order:
        pairs = np.sort(cells[:, [[2, 3], [0, 3], [0, 1], [1, 2], [1, 3], [2, 0]]].reshape(-1, 2))
        edges, numbers = np.unique(pairs, axis=0, return_inverse=True)
        points = np.vstack([POINTS, POINTS[edges].mean(axis=1)])
        cells = np.hstack([cells, 12 + numbers.reshape(-1, 6)])
    Path("block.node").write_text(f"# nodes\n{len(points)} 3 0 0\n" + numbered(points, first=first))
    Path("block.ele").write_text(
        f"12 {cells.shape[1]} 1\n" + numbered(cells + first, TAGS, first=first)
    )
    Path("block.face").write_text("2 1\n" + numbered(LEFT + first, [7, 7], first=first))
    return "block.face"


def abaqus():
    text = (
        "*Heading\n** comment\n*Node\n" + numbered(POINTS).replace(" ", ", ")
        + "*Element, type=DC3D4\n" + numbered(TETRAHEDRA + 1).replace(" ", ",")
        + "*Elset, elset=near, generate\n1, 6\n*ELSET, ELSET=far\n7, 8, 9,\n10, 11, 12\n"
        + "*Elset, elset=_s, internal\n4, 6\n*Surface, type=ELEMENT, name=left\n_s, S1\n"
    )  # fmt: skip
    Path("block.inp").write_text(text)
    return "block.inp"


def xdmf_with_tag_grids():
    """As DOLFINx writes tags, but with lower-case names and the cells in another order."""
    with h5py.File("block.h5", "w") as file:
        file.update(x=POINTS, cells=TETRAHEDRA, again=TETRAHEDRA[::-1], tags=TAGS[::-1, None])
        file.update(left=LEFT, sevens=[7, 7], fibres=FIBRES)

    def item(name, dimensions):
        return f'<DataItem Format="HDF" Dimensions="{dimensions}">block.h5:/{name}</DataItem>'

    include = '<xi:include xpointer="xpointer(/Xdmf/Domain/Grid/Geometry)"/>'
    Path("block.xdmf").write_text(
        f"""<Xdmf xmlns:xi="http://www.w3.org/2001/XInclude"><Domain>
        <Grid><Topology TopologyType="tetrahedron">{item("cells", "12 4")}</Topology>
        <Geometry GeometryType="XYZ">{item("x", "12 3")}</Geometry>
        <Attribute Name="fibres" Center="Node">{item("fibres", "12 3")}</Attribute></Grid>
        <Grid>{include}<Topology TopologyType="Tetrahedron">{item("again", "12 4")}</Topology>
        <Attribute Name="cells" Center="Cell">{item("tags", "12 1")}</Attribute></Grid>
        <Grid>{include}<Topology TopologyType="Triangle">{item("left", "2 3")}</Topology>
        <Attribute Name="facets" Center="Cell">{item("sevens", "2")}</Attribute></Grid>
        </Domain></Xdmf>"""
    )
    return "block.xdmf"


def through_vtk(name, **options):
    def write():
        import pyvista

        grid = pyvista.UnstructuredGrid({10: TETRAHEDRA, 5: LEFT}, POINTS)
        grid.cell_data["material"] = np.r_[TAGS, 7, 7]
        grid.point_data["my fibres"] = FIBRES
        grid.field_data["note"] = ["made by a test"]
        grid.save(name, **options)
        return name

    return write


TEXT_FORMATS = {
    "gmsh-2.2": through_meshio("block.msh", "gmsh:physical", file_format="gmsh22", binary=False),
    "gmsh-4.0": lambda: gmsh4("4", False),
    "gmsh-4.1": lambda: gmsh4("4.1", False),
    "vtk-4.2": through_meshio("block.vtk", file_format="vtk42", binary=False),
    "vtk-5.1": through_vtk("block.vtk", binary=False),
    "vtu": through_vtk("block.vtu", binary=False),
    "xdmf-xml": through_meshio("block.xdmf", data_format="XML"),
    "carp": carp,
    "tetgen": tetgen,
    "tetgen-10": lambda: tetgen(first=1, second_order=True),
    "medit": through_meshio("block.mesh", "medit:ref"),
    "abaqus": abaqus,
}
BINARY_FORMATS = {
    "gmsh-2.2-binary": through_meshio("block.msh", "gmsh:physical", file_format="gmsh22"),
    "gmsh-4.0-binary": lambda: gmsh4("4", True),
    "gmsh-4.1-binary": lambda: gmsh4("4.1", True),
    "vtk-4.2-binary": through_meshio("block.vtk", file_format="vtk42"),
    "vtk-5.1-binary": through_vtk("block.vtk"),
    "vtu-binary": through_vtk("block.vtu"),
    "vtu-lzma": through_meshio("block.vtu", compression="lzma"),
    "vtu-plain": through_meshio("block.vtu", compression=None),
    "xdmf-mixed": through_meshio("block.xdmf"),
    "xdmf-grids": xdmf_with_tag_grids,
    "medit-binary": through_meshio("block.meshb", "medit:ref"),
}
FORMATS = TEXT_FORMATS | BINARY_FORMATS
