"""Triangles that fill polygons, convex or not."""

import numpy as np

from ...errors import InputError
from .scanning import not_read

_MOST_CORNERS = 500  # of a concave polygon, whose cost grows with their cube


def triangulated(points: np.ndarray, rings: np.ndarray) -> np.ndarray:
    """(polygons, corners) → (polygons, triangles, 3)"""
    if ((rings < 0) | (rings >= len(points))).any():
        raise InputError(
            f"a polygon names a node that is not among its {len(points)}. Export it again."
        )
    size = rings.shape[1]
    corners = np.pad(
        points[rings] - points[rings[:, :1]], ((0, 0), (0, 0), (0, 3 - points.shape[1]))
    )
    normals = np.cross(corners, np.roll(corners, -1, axis=1)).sum(axis=1)
    sides = np.roll(corners, -1, axis=1) - corners
    turns = np.einsum("pcx,px->pc", np.cross(np.roll(sides, 1, axis=1), sides), normals)
    fan = [*([size - 1, i, i + 1] for i in range(size - 3)), [size - 3, size - 2, size - 1]]
    triangles = rings[:, fan]
    for index in np.flatnonzero(
        ~(turns > 1e-12 * (normals**2).sum(axis=1, keepdims=True)).all(axis=1)
    ):
        if size > _MOST_CORNERS:
            raise not_read(f"a concave polygon with {size} corners", "Triangulate the surface.")
        triangles[index] = rings[index, _ears(corners[index], normals[index])]
    return triangles


def _ears(corners: np.ndarray, normal: np.ndarray) -> np.ndarray:
    tiny, ring, triangles = 1e-12 * normal @ normal, list(range(len(corners))), []
    turned = np.cross(normal, corners)
    areas = turned @ corners.T  # of the triangles with the first corner, doubled

    def turn(a: int, b: int, c: int | np.ndarray) -> np.ndarray:
        return areas[a, b] + areas[b, c] + areas[c, a]

    while len(ring) > 3:
        for a, b, c in zip(np.roll(ring, 1), ring, np.roll(ring, -1), strict=True):
            if turn(a, b, c) > tiny:
                others = np.array([p for p in ring if p not in (a, b, c)])
                if not (
                    np.min([turn(a, b, others), turn(b, c, others), turn(c, a, others)], axis=0)
                    > -tiny
                ).any():
                    break
        triangles.append([a, b, c])
        ring.remove(b)
    return np.array([*triangles, ring])
