"""Opposite faces of the bounding box that count as one."""

from collections.abc import Collection

from mpi4py import MPI

import numpy as np

from ..errors import InputError
from . import shapes
from .domain import Domain

_TOLERANCE = 1e-5  # of the mesh's length along an axis: text files hold six digits


def join_faces(domain: Domain, names: Collection[str]) -> None:
    """Make the domain periodic along these axes. Collective."""
    corners = domain.facet_vertices(domain.node_coordinates())
    outer, faces = domain.exterior, {}
    for name in sorted(names):
        axis = "xyz".index(name)
        ends = domain.bounding_box[:, axis]
        if ends[0] == ends[1]:
            raise InputError(f'mesh.periodic: the mesh does not extend along "{name}". Remove it.')
        slack = _TOLERANCE * (ends[1] - ends[0])
        on_faces = (outer & (abs(corners[..., axis] - end) <= slack).all(axis=1) for end in ends)
        faces[axis] = tuple(on_faces)
    domain.joined_faces = faces
    domain.exterior = outer & ~np.logical_or.reduce([*faces.values()], axis=(0, 1))
    twins(domain, domain.element.entity_closure_dofs, domain.element.points, domain.cell_nodes)


def twins(
    domain: Domain, closures: list[list[list[int]]], reference: np.ndarray, numbers: np.ndarray
) -> np.ndarray:
    """Pairs of nodes on opposite faces, alike on all ranks. Collective.

    `closures` and `reference` are those of an element, and `numbers` runs over (cells, nodes).
    """
    pairs = []
    for axis, masks in domain.joined_faces.items():
        positions, own = [], []
        for mask in masks:
            cell, side = domain.facets[mask].T
            nodes = np.array(closures[domain.dimension - 1])[side]
            points = np.take_along_axis(domain.points(reference, cell), nodes[..., None], axis=1)
            positions.append(_joined(domain.comm, points))
            own.append(_joined(domain.comm, numbers[cell[:, None], nodes]))
        facet, node = _matches(domain, axis, *positions)
        pairs.append(np.column_stack([own[0].ravel(), own[1][facet[:, None], node].ravel()]))
    return np.concatenate(pairs)


def _joined(comm: MPI.Comm, rows: np.ndarray) -> np.ndarray:
    return np.concatenate(comm.allgather(rows))


def _matches(
    domain: Domain, axis: int, low: np.ndarray, high: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """For each facet of the low face, the one opposite; and which of its nodes faces each node."""
    from scipy.spatial import KDTree  # slow to load

    name, ends = "xyz"[axis], domain.bounding_box[:, axis]
    kind = shapes.sub_shape(domain.shape, domain.dimension - 1)

    def refusal(fault: str) -> InputError:
        return InputError(
            f"mesh.periodic: the faces {name} = {ends[0]:g} and {name} = {ends[1]:g} do not match: "
            f'{fault}. Mesh them alike, as Gmsh\'s Periodic command does, or remove "{name}".'
        )

    if len(low) != len(high) or not len(low):
        raise refusal(f"they have {len(low)} and {len(high)} facets of the kind {kind}")
    spans = np.ptp(domain.bounding_box, axis=0)
    across = np.where(np.arange(3) == axis, 0, 1 / np.where(spans > 0, spans, np.inf))
    own, other = low * across, high * across
    facet = KDTree(other.mean(axis=1)).query(own.mean(axis=1))[1]
    gaps = sum(abs(own[:, :, None, x] - other[facet][:, None, :, x]) for x in range(3))
    is_alone = (np.min(gaps, axis=2) > 3 * _TOLERANCE).any(axis=1) | (np.bincount(facet)[facet] > 1)
    if is_alone.any():
        centres = low[is_alone].mean(axis=1)[:, : domain.ambient_dimension]
        place = ", ".join(f"{x:.4g}" for x in min(centres.round(12).tolist()))
        raise refusal(f"no facet lies opposite the one at ({place})")
    return facet, np.argmin(gaps, axis=2)
