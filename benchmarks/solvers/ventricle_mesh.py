"""The benchmark's left ventricle, by Gmsh: `python ventricle_mesh.py OUTPUT`."""

import sys

import gmsh
import numpy as np
from problems import BASE, INNER, OUTER

SIZE = 0.62  # mm, which gives over a million tetrahedra


def tetrahedra():
    gmsh.initialize()
    gmsh.option.setNumber("General.Verbosity", 2)
    occ = gmsh.model.occ
    balls = [[(3, occ.addSphere(0, 0, 0, 1))] for _ in range(2)]
    for ball, radii in zip(balls, (OUTER, INNER), strict=True):
        occ.dilate(ball, 0, 0, 0, *radii)
    occ.cut(balls[0], [*balls[1], (3, occ.addBox(-99, -99, BASE, 198, 198, 99))])
    occ.synchronize()
    gmsh.option.setNumber("Mesh.MeshSizeMax", SIZE)
    gmsh.model.mesh.generate(3)
    labels, coordinates, _ = gmsh.model.mesh.getNodes()
    rows = np.zeros(int(labels.max()) + 1, int)
    rows[labels] = np.arange(len(labels))
    return coordinates.reshape(-1, 3), rows[gmsh.model.mesh.getElementsByType(4)[1]].reshape(-1, 4)


def fibres_at(x):
    """They turn from +60° inside to −60° outside."""
    inner, outer = (np.linalg.norm(x / radii, axis=1) for radii in (INNER, OUTER))
    depth = ((inner - 1) / (inner - outer)).clip(0, 1)[:, None]
    normal = x / (INNER + depth * (OUTER - INNER)) ** 2
    around = np.cross([0, 0, 1], normal)
    upward = np.cross(normal, around) / np.linalg.norm(normal, axis=1, keepdims=True)
    angle = np.radians(60 - 120 * depth)
    fibres = np.cos(angle) * around + np.sin(angle) * upward
    return fibres / np.linalg.norm(fibres, axis=1, keepdims=True)


if __name__ == "__main__":
    points, cells = tetrahedra()
    np.savez(sys.argv[1], points=points, cells=cells, fibres=fibres_at(points[cells].mean(axis=1)))
