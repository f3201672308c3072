"""Lagrange polynomials through time levels."""

import math
from collections.abc import Sequence

ROUNDING = 2e-14  # of a field's size: the noise in a sixth difference, whose weights add up to 64


def value_weights(nodes: Sequence[float], at: float) -> list[float]:
    """The weights of the levels in their interpolant's value."""
    return [
        math.prod((at - other) / (node - other) for other in nodes if other != node)
        for node in nodes
    ]


def slope_weights(nodes: Sequence[float], index: int) -> list[float]:
    """The weights of the levels in their interpolant's derivative at one of them."""
    at = nodes[index]
    others = [node for node in nodes if node != at]
    pairs = zip(value_weights(others, at), others, strict=True)
    weights = [weight / (node - at) for weight, node in pairs]
    weights.insert(index, -sum(weights))
    return weights
