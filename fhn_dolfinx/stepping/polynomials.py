"""Lagrange polynomials through time levels."""

import functools
import math
from collections.abc import Sequence

ROUNDING = 2e-14  # of a field's size: the noise in a sixth difference, whose weights add up to 64


def value_weights(nodes: Sequence[float], at: float) -> list[float]:
    """The weights of the levels in their interpolant's value."""
    return list(_value_weights(tuple(nodes), at))


@functools.lru_cache(maxsize=64)  # Steps of one size ask for the same again and again.
def _value_weights(nodes: tuple[float, ...], at: float) -> list[float]:
    return [math.prod([(at - y) / (x - y) for y in nodes if y != x]) for x in nodes]


def slope_weights(nodes: Sequence[float], index: int) -> list[float]:
    """The weights of the levels in their interpolant's derivative at one of them."""
    at = nodes[index]
    others = [node for node in nodes if node != at]
    pairs = zip(value_weights(others, at), others, strict=True)
    weights = [weight / (node - at) for weight, node in pairs]
    weights.insert(index, -sum(weights))
    return weights
