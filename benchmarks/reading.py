"""Time and memory to read and clean a mesh of each format, at 1e5 and at 1e6 cells.

`python benchmarks/reading.py [FORMAT]...`; default: all.
"""

import subprocess
import sys
import tempfile
from pathlib import Path

import h5py
import meshio
import numpy as np

READ = """
import resource, sys, time
from mpi4py import MPI
from fhn_dolfinx.case.schema import Mesh
from fhn_dolfinx.geometry.cleaning import clean
from fhn_dolfinx.geometry.loading import load
import meshio, scipy.io

def peak():
    return next(int(line.split()[1]) for line in open("/proc/self/status") if "VmHWM" in line)

before, began = peak(), time.process_time()
mesh = clean(load(Mesh(file=sys.argv[1]), MPI.COMM_SELF)[0], MPI.COMM_SELF)
print(len(mesh.cells), time.process_time() - began, 1024 * (peak() - before))
"""


def sheet(count):
    """A bent sheet of about so many triangles, in ten regions."""
    side = round((count / 2) ** 0.5)
    x, y = np.mgrid[: side + 1, : side + 1].reshape(2, -1) / side
    corner = (np.arange(side)[:, None] * (side + 1) + np.arange(side)).ravel()
    cells = corner[:, None, None] + [[0, side + 1, side + 2], [0, side + 2, 1]]
    cells = cells.reshape(-1, 3).astype(np.int32)
    return (
        np.column_stack([x, y, x * y]),
        cells,
        1 + np.arange(len(cells), dtype=np.int32) * 10 // len(cells),
    )


def by_meshio(key="region", **options):
    def write(path, points, cells, tags):
        data = {name: [tags] for name in key.split()}
        meshio.write_points_cells(path, points, [("triangle", cells)], cell_data=data, **options)

    return write


def table(path, header, rows, formats):
    np.savetxt(path, rows, formats, header=header, comments="")


def carp(path, points, cells, tags):
    table(path, str(len(points)), points, "%.9g")
    table(
        path.with_suffix(".elem"), str(len(cells)), np.column_stack([cells, tags]), "Tr %d %d %d %d"
    )


def binary_carp(path, points, cells, tags):
    rows = np.column_stack([np.full_like(tags, 6), cells, tags])
    for name, data in ((path, points.astype("f4")), (path.with_suffix(".belem"), rows)):
        name.write_bytes(f"{len(data)} 0 666".encode().ljust(1024, b"\0") + data.tobytes())


def tetgen(path, points, cells, tags):
    numbered = np.column_stack([np.arange(len(points)), points])
    table(path, f"{len(points)} 3 0 0", numbered, "%.9g")
    rows = np.column_stack([np.arange(len(cells)), cells, tags])
    table(path.with_suffix(".ele"), f"{len(cells)} 3 1", rows, "%d")


def chaste(path, points, cells, _):
    path.write_bytes(f"{len(points)} 3 0 0 BIN\n".encode() + points.tobytes())
    path.with_suffix(".ele").write_bytes(f"{len(cells)} 3 0 BIN\n".encode() + cells.tobytes())


def dolfin(path, points, cells, tags):
    with h5py.File(path, "w") as file:
        file.update({"mesh/coordinates": points, "mesh/topology": cells})
        file.update({"regions/topology": cells, "regions/values": tags})


def exodus(path, points, cells, _):
    with h5py.File(path, "w") as file:
        file.update(coord=points.T, connect1=cells + 1)
        file["connect1"].attrs["elem_type"] = "TRI3"


GMSH = "gmsh:physical gmsh:geometrical"
FORMATS = {
    "gmsh2.msh": by_meshio(GMSH, file_format="gmsh22", binary=False),
    "gmsh4.msh": by_meshio("", file_format="gmsh"),
    "text.vtk": by_meshio(file_format="vtk42", binary=False),
    "binary.vtk": by_meshio(),
    "m.vtu": by_meshio(),
    "m.xdmf": by_meshio(),
    "m.pts": carp,
    "m.bpts": binary_carp,
    "tetgen.node": tetgen,
    "chaste.node": chaste,
    "m.mesh": by_meshio(),
    "m.meshb": by_meshio(),
    "m.inp": by_meshio(""),
    "m.e": exodus,
    "m.xml": by_meshio(""),
    "dolfin.h5": dolfin,
    "m.obj": by_meshio(""),
    "m.off": by_meshio(""),
    "m.ply": by_meshio(""),
    "m.stl": by_meshio("", binary=True),
}

if __name__ == "__main__":
    print("| File | Seconds at 1e5 | At 1e6 | MB at 1e5 | At 1e6 |")
    for name in sys.argv[1:] or FORMATS:
        figures = []
        for count in (1e5, 1e6):
            with tempfile.TemporaryDirectory() as folder:
                points, cells, tags = sheet(count)
                FORMATS[name](path := Path(folder, name), points, cells, tags)
                found, *costs = map(
                    float, subprocess.check_output([sys.executable, "-c", READ, path]).split()
                )
                assert found == len(cells)
                figures.append(costs)
        seconds, memory = np.transpose(figures)
        print(
            "| {} | {:.2f} | {:.1f} | {:.0f} | {:.0f} |".format(name, *seconds, *memory / 1e6),
            flush=True,
        )
