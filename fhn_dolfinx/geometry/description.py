"""A mesh in figures."""

from typing import Any

import basix
import numpy as np

from . import shapes
from .domain import Domain, measures
from .places import facets_of

_CURVED_RULE = 12  # |J| of a curved surface is no polynomial


def _rule(shape: str, domain: Domain) -> tuple[np.ndarray, np.ndarray]:
    if shape == "point":
        return np.zeros((1, 0)), np.ones(1)
    degree = 1 if domain.affine else _CURVED_RULE
    return basix.make_quadrature(basix.CellType[shape], degree, basix.QuadratureType.gauss_jacobi)


def cell_measures(domain: Domain) -> np.ndarray:
    """The size of each owned cell."""
    points, weights = _rule(domain.shape, domain)
    sizes = np.empty(domain.owned_cells)
    for cells in domain.chunks(len(points)):
        sizes[cells] = measures(domain.jacobians(points, cells)) @ weights
    return sizes


def facet_measure(domain: Domain, mask: np.ndarray) -> float:
    dimension = domain.dimension - 1
    points, weights = _rule(shapes.sub_shape(domain.shape, dimension), domain)
    owned = domain.mesh.topology.index_map(dimension).size_local
    cell, side = domain.facets[:owned][mask[:owned]].T
    total = 0.0
    for index, corners in enumerate(shapes.sub_entities(domain.shape, dimension)):
        origin, *others = shapes.vertices(domain.shape)[corners]
        tangents = np.reshape(others[:dimension], (dimension, domain.dimension)) - origin
        jacobians = domain.jacobians(origin + points @ tangents, cell[side == index])
        total += float((measures(jacobians @ tangents.T) @ weights).sum())
    return domain.comm.allreduce(total)


def describe(domain: Domain) -> dict[str, Any]:
    comm, dimension, sizes = domain.comm, domain.dimension, cell_measures(domain)

    def entry(dimension: int, tag: int, measure: float) -> dict[str, Any]:
        return {"tag": tag, "name": domain.names.get((dimension, tag)), "measure": measure}

    surfaces = [g for g in domain.groups if shapes.DIMENSION[g.shape] == dimension - 1]
    return {
        "dimension": dimension,
        "ambient_dimension": domain.ambient_dimension,
        "cell_type": domain.shape,
        "geometry_degree": domain.element.degree,
        "cells": domain.global_cells,
        "measure": comm.allreduce(float(sizes.sum())),
        "boundary_measure": facet_measure(domain, domain.exterior),
        "bounding_box": domain.bounding_box[:, : domain.ambient_dimension].tolist(),
        "arrays": domain.arrays,
        "regions": [
            entry(dimension, tag, comm.allreduce(float(sizes[mask[: len(sizes)]].sum())))
            for tag, mask in sorted(domain.regions.items())
        ],
        "boundaries": [
            entry(
                dimension - 1,
                tag,
                facet_measure(domain, facets_of(domain, [g for g in surfaces if g.tag == tag])),
            )
            for tag in sorted({group.tag for group in surfaces})
        ],
    }
