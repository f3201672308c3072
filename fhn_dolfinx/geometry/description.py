"""A mesh in figures."""

from typing import Any

import basix
import numpy as np

from . import shapes
from .domain import Domain, measures
from .places import facet_keys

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


def _facet_measures(domain: Domain, facets: np.ndarray) -> np.ndarray:
    dimension = domain.dimension - 1
    points, weights = _rule(shapes.sub_shape(domain.shape, dimension), domain)
    (cell, side), sizes = domain.facets[facets].T, np.empty(len(facets))
    for index, corners in enumerate(shapes.sub_entities(domain.shape, dimension)):
        origin, *others = shapes.vertices(domain.shape)[corners]
        tangents = np.reshape(others[:dimension], (dimension, domain.dimension)) - origin
        jacobians = domain.jacobians(origin + points @ tangents, cell[side == index])
        sizes[side == index] = measures(jacobians @ tangents.T) @ weights
    return sizes


def _boundary_measures(domain: Domain) -> dict[int, float]:
    """By tag."""
    surfaces = [g for g in domain.groups if shapes.DIMENSION[g.shape] == domain.dimension - 1]
    if not surfaces:
        return {}
    wanted = [np.unique(shapes.entity_keys(group.shape, group.vertices)) for group in surfaces]
    keys = facet_keys(domain)[: domain.mesh.topology.index_map(domain.dimension - 1).size_local]
    facets = np.flatnonzero(np.isin(keys, listed := np.concatenate(wanted)))
    facets = facets[np.argsort(keys[facets])]
    sizes, places = (
        np.append(_facet_measures(domain, facets), 0),
        np.searchsorted(keys[facets], listed),
    )
    found = np.where(np.append(keys[facets], np.uint64(0))[places] == listed, sizes[places], 0)
    tags, which = np.unique([group.tag for group in surfaces], return_inverse=True)
    totals = np.bincount(which.repeat(list(map(len, wanted))), found, len(tags))
    pairs = zip(tags.tolist(), domain.comm.allreduce(totals).tolist(), strict=True)
    return {tag: total for tag, total in pairs if total}  # some tag cells that are no facets


def describe(domain: Domain) -> dict[str, Any]:
    comm, dimension, sizes = domain.comm, domain.dimension, cell_measures(domain)

    def entry(dimension: int, tag: int, measure: float) -> dict[str, Any]:
        return {"tag": tag, "name": domain.names.get((dimension, tag)), "measure": measure}

    of_regions = comm.allreduce(domain.regions.sums(sizes)).tolist()
    outer = _facet_measures(domain, np.flatnonzero(domain.exterior))
    return {
        "dimension": dimension,
        "ambient_dimension": domain.ambient_dimension,
        "cell_type": domain.shape,
        "geometry_degree": domain.element.degree,
        "cells": domain.global_cells,
        "measure": comm.allreduce(float(sizes.sum())),
        "boundary_measure": comm.allreduce(float(outer.sum())),
        "bounding_box": domain.bounding_box[:, : domain.ambient_dimension].tolist(),
        "arrays": domain.arrays,
        "tags_from": domain.sources.tags,
        "fibres_from": [domain.sources.fibres]
        if domain.sources.fibres
        else domain.sources.likely_fibres,
        "regions": [
            entry(dimension, *pair) for pair in zip(domain.regions, of_regions, strict=True)
        ],
        "boundaries": [entry(dimension - 1, *pair) for pair in _boundary_measures(domain).items()],
        "sites": [
            {"tag": tag, "name": domain.names.get((own, tag)), "dimension": own}
            for own, tag in sorted({(shapes.DIMENSION[g.shape], g.tag) for g in domain.groups})
            if own < dimension - 1
        ],
        "warnings": domain.sources.warnings,
    }
