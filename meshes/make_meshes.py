"""Make the meshes of this folder, with Gmsh: `pip install ".[meshing]"` installs it."""

from pathlib import Path

import gmsh
import numpy as np

FOLDER = Path(__file__).parent
INNER, OUTER, BASE = np.array([7, 7, 17]), np.array([10, 10, 20]), 5.0  # millimetres
occ = gmsh.model.occ


def name_groups(dimension, body, boundaries):
    """`boundaries` maps names to tests on an entity's bounding box."""
    occ.synchronize()
    gmsh.model.addPhysicalGroup(
        dimension, [t for _, t in gmsh.model.getEntities(dimension)], 1, body
    )
    entities = [tag for _, tag in gmsh.model.getEntities(dimension - 1)]
    for number, (name, test) in enumerate(boundaries.items(), start=2):
        chosen = [tag for tag in entities if test(gmsh.model.getBoundingBox(dimension - 1, tag))]
        gmsh.model.addPhysicalGroup(dimension - 1, chosen, number, name)


def generate(dimension, size, order=1):
    gmsh.option.setNumber("Mesh.MeshSizeMin", size / 2)
    gmsh.option.setNumber("Mesh.MeshSizeMax", size)
    gmsh.model.mesh.generate(dimension)
    gmsh.model.mesh.setOrder(order)


def square(path):
    occ.addRectangle(0, 0, 0, 1, 1)
    name_groups(2, "square", {"left": lambda box: box[3] < 0.1, "right": lambda box: box[0] > 0.9})
    generate(2, 0.25)
    gmsh.write(str(path))


def cube(path):
    occ.addBox(0, 0, 0, 1, 1, 1)
    name_groups(3, "cube", {"left": lambda box: box[3] < 0.1, "right": lambda box: box[0] > 0.9})
    generate(3, 1.0)
    gmsh.write(str(path))


def disk_with_hole(path):
    occ.cut([(2, occ.addDisk(0, 0, 0, 1, 1))], [(2, occ.addDisk(0, 0, 0, 0.3, 0.3))])
    name_groups(2, "disk", {"rim": lambda box: box[3] > 0.9, "hole": lambda box: box[3] < 0.9})
    generate(2, 0.1, order=2)
    gmsh.write(str(path))


def sphere(path):
    occ.remove([(3, occ.addSphere(0, 0, 0, 1))])
    name_groups(2, "sphere", {})
    generate(2, 0.35, order=2)
    gmsh.write(str(path))


def ventricle(path):
    """A truncated ellipsoid, with fibres that turn from +60° inside to −60° outside."""
    balls = [[(3, occ.addSphere(0, 0, 0, 1))] for _ in range(2)]
    for ball, radii in zip(balls, (OUTER, INNER), strict=True):
        occ.dilate(ball, 0, 0, 0, *radii)
    occ.cut(balls[0], [*balls[1], (3, occ.addBox(-20, -20, BASE, 40, 40, 40))])
    surfaces = {
        "ENDO": lambda box: -18.5 < box[2] < 0,
        "EPI": lambda box: box[2] < -18.5,
        "BASE": lambda box: box[2] > 0,
    }
    name_groups(3, "WALL", surfaces)
    generate(3, 2.2)
    labels, coordinates, _ = gmsh.model.mesh.getNodes()
    x = coordinates.reshape(-1, 3)
    inner, outer = (np.linalg.norm(x / radii, axis=1) for radii in (INNER, OUTER))
    depth = ((inner - 1) / (inner - outer)).clip(0, 1)[:, None]
    normal = x / (INNER + 3 * depth) ** 2
    around = np.cross([0, 0, 1], normal)
    upward = np.cross(normal, around) / np.linalg.norm(normal, axis=1, keepdims=True)
    angle = np.radians(60 - 120 * depth)
    fibres = np.cos(angle) * around + np.sin(angle) * upward
    fibres /= np.maximum(np.linalg.norm(fibres, axis=1, keepdims=True), 1e-6)
    view = gmsh.view.add("fibres")
    gmsh.view.addModelData(view, 0, path.stem, "NodeData", labels, fibres.round(4).tolist())
    gmsh.option.setNumber("PostProcessing.SaveInterpolationMatrices", 0)
    gmsh.view.write(view, str(path))


if __name__ == "__main__":
    for make in (square, cube, disk_with_hole, sphere, ventricle):
        gmsh.initialize()
        gmsh.option.setNumber("General.Verbosity", 2)
        gmsh.model.add(make.__name__)
        make(FOLDER / f"{make.__name__}.msh")
        gmsh.finalize()
