"""Cutting cells or facets into ever smaller pieces, and summing the pieces' moments up again."""

import basix
import numpy as np

from ..geometry import shapes
from ..geometry.refinement import children

type Element = basix.finite_element.FiniteElement


class Subdivision:
    """A piece is given by its nodes, as a cell of the `geometry` is. So it is curved like that.

    Its moments are integrals against its own basis of the `element`. A parent's basis is a sum of
    its children's, so the same matrices serve at every depth.
    """

    def __init__(self, shape: str, geometry: Element, element: Element) -> None:
        linear = shapes.equispaced(shape, 1)
        self._from_parent, to_parent = (
            np.array(
                [
                    shapes.basis(own, shapes.basis(linear, own.points) @ corners)
                    for corners in children(shape)
                ]
            )
            for own in (geometry, element)
        )
        self._to_parent = np.concatenate(to_parent)
        #: The number of a piece's children.
        self.family = len(to_parent)

    def children(self, nodes: np.ndarray) -> np.ndarray:
        """Of an array (pieces, nodes, axes). Those of one piece follow each other."""
        count, axes = nodes.shape[1:]
        points = shapes.mapped(self._from_parent.reshape(-1, count), nodes).T
        points = points.reshape(axes, self.family, count, len(nodes)).transpose(0, 2, 3, 1)
        return points.reshape(axes, count, -1).T

    def joined(self, moments: np.ndarray) -> np.ndarray:
        """The parents' moments, from those of their children."""
        return moments.reshape(-1, len(self._to_parent)) @ self._to_parent
