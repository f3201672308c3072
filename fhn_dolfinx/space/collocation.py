"""The rule (points and weights) that defines the inner product of every form and kernel."""

import itertools
import math
from dataclasses import dataclass
from typing import Any

import basix
import numpy as np

from ..case.settings import Settings
from ..errors import InputError
from ..geometry.shapes import DIMENSION, vertices

_LAST_SYMMETRIC_RULE = {"triangle": 30, "tetrahedron": 15}


@dataclass(frozen=True)
class Rule:
    points: np.ndarray
    weights: np.ndarray
    facet_metadata: dict[str, Any]  # the same rule on facets, for UFL
    axis: "Rule | None" = None  # on a tensor-product cell: the rule along each axis


def gauss(shape: str, degree: int) -> Rule:
    """Exact to `degree`, with positive weights and no point on a facet."""
    if shape not in _LAST_SYMMETRIC_RULE:
        return _product(shape, degree, basix.QuadratureType.gauss_jacobi, "default")
    symmetric = degree <= _LAST_SYMMETRIC_RULE[shape]
    kind = basix.QuadratureType.xiao_gimbutas if symmetric else basix.QuadratureType.gauss_jacobi
    points, weights = basix.make_quadrature(basix.CellType[shape], degree, kind)
    return Rule(points, weights, {"quadrature_degree": degree})


def collocation_rule(shape: str, settings: Settings) -> Rule:
    if settings.collocation == "gauss":
        return gauss(shape, settings.quadrature_degree or 2 * settings.degree)
    if shape in _LAST_SYMMETRIC_RULE and settings.degree == 1:
        corners = vertices(shape)
        weights = np.full(len(corners), 1 / math.factorial(len(corners)))
        return Rule(corners, weights, {"quadrature_degree": 1, "quadrature_rule": "vertex"})
    if shape in _LAST_SYMMETRIC_RULE:
        raise InputError(
            f'space.collocation: "lobatto" has no rule of degree {settings.degree} on a {shape}. '
            'Use "gauss", space.degree = 1, or a mesh of quadrilaterals or hexahedra (for a box, '
            'mesh.cell_type = "quadrilateral").'
        )
    return _product(shape, 2 * settings.degree - 1, basix.QuadratureType.gll, "GLL")


def _product(shape: str, degree: int, kind: basix.QuadratureType, name: str) -> Rule:
    """Points in lexicographic order, with the first axis slowest."""
    points, weights = basix.make_quadrature(basix.CellType.interval, degree, kind)
    order = np.argsort(points[:, 0])
    axis = Rule(points[order], weights[order], {})
    indices = list(itertools.product(range(len(order)), repeat=DIMENSION[shape]))
    metadata = {"quadrature_degree": degree, "quadrature_rule": name}
    return Rule(axis.points[indices, 0], axis.weights[indices].prod(axis=1), metadata, axis)
