"""The pieces of the curves in a volume along which two fields take given levels.

The nodes cut each cell into parts. A curve pierces a face of a part if the two fields wind round
their levels along its edges. Both parts beside a face count alike, so no curve ends in the mesh.
"""

import itertools
from typing import NamedTuple

import numpy as np

from ..geometry import shapes
from ..geometry.lattice import parts_of_cell
from ..space.discretisation import Discretisation
from ..space.numbering import global_numbers

_NEWTON_STEPS = 6
_STRAY = 0.5  # of a face's size: farther away, Newton's method has found another curve


class Segments(NamedTuple):
    """Each crosses one part, along grad u × grad v."""

    faces: np.ndarray  # (segments, 2): keys of the faces at its ends
    points: np.ndarray  # (segments, 2, 3)


class Piercings:
    def __init__(self, space: Discretisation) -> None:
        self._space, self._numbers = space, global_numbers(space.function_space)
        shape, nodes = space.domain.shape, space.element.points
        parts = parts_of_cell(nodes)
        faces = np.array(shapes.sub_entities(shape, 2))
        faces = parts[:, faces[:, [0, 1, 3, 2] if shape == "hexahedron" else slice(None)]]
        a, b, c = np.moveaxis(nodes[faces[..., :3]], 2, 0)
        outward = (np.cross(b - a, c - a) * (a - nodes[parts].mean(axis=1)[:, None])).sum(-1) > 0
        #: (parts, faces, corners), anticlockwise from outside the part.
        self._faces = np.where(outward[..., None], faces, faces[..., ::-1])

    def segments(self, offsets: np.ndarray) -> Segments:
        """In this rank's cells. `offsets` are the two fields, less their levels."""
        space, domain = self._space, self._space.domain
        cells = np.arange(domain.owned_cells)
        for values in offsets:
            is_above = values[space.dofs[cells]] >= 0
            cells = cells[is_above.any(axis=1) & ~is_above.all(axis=1)]
        found = [
            self._in(offsets, cells[some]) for some in domain.chunks(self._faces.size, len(cells))
        ]
        empty = Segments(np.empty((0, 2), np.uint64), np.empty((0, 2, 3)))
        return Segments(*map(np.concatenate, zip(empty, *found, strict=True)))

    def _in(self, offsets: np.ndarray, cells: np.ndarray) -> Segments:
        space, domain = self._space, self._space.domain
        nodal = offsets[:, space.dofs[cells]]
        windings = _windings(*nodal[:, :, self._faces])
        handedness = np.sign(np.linalg.det(domain.jacobians(domain.centre, cells)))
        windings *= handedness.astype(int)[..., None]
        keys, points = [], []
        for sign in (-1, 1):  # each part has as many entries as exits, so they come in pairs
            cell, part, face = np.nonzero(windings == sign)
            corners = self._faces[part, face]
            keys.append(
                shapes.scrambled(self._numbers[space.dofs[cells[cell, None], corners]]).sum(1)
            )
            reference = self._located(nodal[:, cell], corners)
            points.append(domain.map_pairs(reference, cells[cell])[0] if len(cell) else reference)
        return Segments(np.stack(keys, axis=1), np.stack(points, axis=1))

    def _located(self, nodal: np.ndarray, corners: np.ndarray) -> np.ndarray:
        """The point of the curve in the cell's own polynomials, nearest to each linear piercing."""
        if not len(corners):
            return np.empty((0, 3))
        element = self._space.element
        positions = element.points[corners]
        weights = _weights(*np.take_along_axis(nodal, corners[None], 2))
        points = first = np.einsum("pk,pkx->px", weights, positions)
        for _ in range(_NEWTON_STEPS):
            jets = np.einsum("dpn,fpn->pfd", element.tabulate(1, points)[..., 0], nodal)
            jets /= np.linalg.norm(jets[..., 1:], axis=2, keepdims=True).clip(min=1e-300)
            move = (np.linalg.pinv(jets[..., 1:], 1e-6) @ jets[..., :1].clip(-1, 1))[..., 0]
            points = (points - move).clip(-1, 2)
        reach = _STRAY * np.linalg.norm(np.ptp(positions, axis=1), axis=1)
        is_good = (np.abs(move).max(axis=1) < 1e-8) & (
            np.linalg.norm(points - first, axis=1) < reach
        )
        return np.where(is_good[:, None], points, first)


def _windings(u: np.ndarray, v: np.ndarray) -> np.ndarray:
    """How often the polygon of the last axis winds round 0: by its crossings of v = 0 < u."""
    next_u, next_v = np.roll(u, -1, axis=-1), np.roll(v, -1, axis=-1)
    rising = (next_v >= 0).astype(np.int8) - (v >= 0)
    return (rising * (rising * (u * next_v - next_u * v) > 0)).sum(axis=-1)


def _weights(u: np.ndarray, v: np.ndarray) -> np.ndarray:
    """Of a face's corners, for the point at which the linear u and v vanish.

    A quadrilateral takes the mean over its triangles that hold such a point.
    """
    total = np.zeros(u.shape)
    for triangle in itertools.combinations(range(u.shape[1]), 3):
        following, last = np.roll(triangle, -1), np.roll(triangle, -2)
        areas = u[:, following] * v[:, last] - u[:, last] * v[:, following]
        holds = (areas >= 0).all(axis=1) | (areas <= 0).all(axis=1)
        whole = areas.sum(axis=1, keepdims=True)
        total[:, triangle] += holds[:, None] * areas / np.where(whole != 0, whole, np.inf)
    total += ~total.any(axis=1, keepdims=True)
    return total / total.sum(axis=1, keepdims=True)
