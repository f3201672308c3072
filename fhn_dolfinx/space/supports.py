"""What data is integrated over: the cells, or some facets of the boundary."""

from collections.abc import Mapping
from dataclasses import dataclass

import basix
import numpy as np
import sympy

from ..geometry import shapes
from ..geometry.domain import Domain
from .collocation import Rule
from .discretisation import Discretisation
from .subdivision import Element

type Masks = Mapping[sympy.Symbol, np.ndarray]  # symbols that are 0 or 1 on each facet


@dataclass(frozen=True)
class Support:
    """Arrays have a row for each of its cells or facets."""

    shape: str
    geometry: Element
    element: Element
    rule: Rule  # that of the forms
    nodes: np.ndarray
    cells: np.ndarray
    masks: Masks
    #: For facets: each one's side of its cell; and by side, the cell's basis at `element.points`.
    sides: np.ndarray | None = None
    traces: np.ndarray | None = None

    def in_cells(self, rows: np.ndarray, moments: np.ndarray) -> np.ndarray:
        """From moments against the basis of `element`, to those against the cell's."""
        if self.sides is None or self.traces is None:
            return moments
        loads = np.empty((len(rows), self.traces.shape[2]))
        for side, trace in enumerate(self.traces):
            own = self.sides[rows] == side
            loads[own] = moments[own] @ trace
        return loads


def on_cells(space: Discretisation) -> Support:
    domain, cells = space.domain, np.arange(space.domain.owned_cells)
    nodes = domain.node_coordinates(cells)
    return Support(domain.shape, domain.element, space.element, space.rule, nodes, cells, {})


def on_facets(space: Discretisation, facets: np.ndarray, masks: Masks) -> Support:
    """Of a surface or a solid. `facets` is a mask, of which the outer ones count."""
    domain, facets = space.domain, np.flatnonzero(facets & space.domain.exterior)
    shape, (cells, sides) = _facet_shape(domain), domain.facets[facets].T
    element = basix.create_element(
        basix.ElementFamily.P, basix.CellType[shape], space.degree, basix.LagrangeVariant.gll_warped
    )
    return Support(
        shape,
        shapes.equispaced(shape, domain.element.degree),
        element,
        _facet_rule(shape, space.rule),
        facet_nodes(domain, facets),
        cells,
        {symbol: mask[facets] for symbol, mask in masks.items()},
        sides,
        _traces(domain, space.element, element.points),
    )


def facet_nodes(domain: Domain, facets: np.ndarray) -> np.ndarray:
    """(facets, nodes, 3), as for cells of the facets' own shape."""
    if domain.dimension == 1:
        return domain.facet_vertices(domain.node_coordinates(), facets)
    geometry = shapes.equispaced(_facet_shape(domain), domain.element.degree)
    cells, sides = domain.facets[facets].T
    # Rounded, the weights pick the cell's own nodes, whose coordinates stay exact.
    weights = _traces(domain, domain.element, geometry.points).round(14)
    return weights[sides] @ domain.node_coordinates(cells)


def _facet_shape(domain: Domain) -> str:
    return shapes.sub_shape(domain.shape, domain.dimension - 1)


def _traces(domain: Domain, element: Element, points: np.ndarray) -> np.ndarray:
    """A cell's basis at reference points of each of its facets: (sides, points, functions)."""
    linear = shapes.basis(shapes.equispaced(_facet_shape(domain), 1), points)
    corners = shapes.vertices(domain.shape)[shapes.sub_entities(domain.shape, domain.dimension - 1)]
    return np.array([shapes.basis(element, linear @ own) for own in corners])


def _facet_rule(shape: str, rule: Rule) -> Rule:
    """The points and weights that FFCx makes of the rule's `facet_metadata`."""
    name, cell = rule.facet_metadata.get("quadrature_rule"), basix.CellType[shape]
    if name == "vertex":
        corners = shapes.vertices(shape)
        return Rule(corners, np.full(len(corners), basix.cell.volume(cell) / len(corners)), {})
    kind = basix.QuadratureType.gll if name == "GLL" else basix.QuadratureType.default
    points, weights = basix.make_quadrature(cell, rule.facet_metadata["quadrature_degree"], kind)
    return Rule(np.asarray(points), np.asarray(weights), {})
