"""How steep a field is for its mesh, from the share of each cell's highest modes."""

import functools

import basix
import numpy as np

from ..geometry import shapes
from ..space.collocation import gauss

SPACINGS = np.geomspace(0.02, 20, 121)  # These are in widths of a front, and lie 6 % apart.
# A front is sampled by cells at this many places, out to where its tail is e⁻¹², or 6e-6.
_PLACES, _TAIL = 201, 12


def _element(shape: str, degree: int) -> basix.finite_element.FiniteElement:
    family, variant = basix.ElementFamily.P, basix.LagrangeVariant.gll_warped
    return basix.create_element(family, basix.CellType[shape], degree, variant)


@functools.cache
def top_modes(shape: str, degree: int) -> np.ndarray:
    """From a cell's nodal values to orthonormal coefficients of what a lower degree cannot hold."""
    element, rule = _element(shape, degree), gauss(shape, 2 * degree)
    roots = np.sqrt(rule.weights / rule.weights.sum())[:, None]
    values = roots * shapes.basis(element, rule.points)
    legendre = basix.PolynomialType.legendre
    lower = basix.tabulate_polynomials(legendre, element.cell_type, degree - 1, rule.points)
    lower = np.linalg.qr(roots * lower.T)[0]
    _, sizes, modes = np.linalg.svd(values - lower @ (lower.T @ values), full_matrices=False)
    return (sizes[:, None] * modes)[: element.dim - lower.shape[1]].T


def share_on_line(values: np.ndarray) -> np.ndarray:
    """Σ share²/Σ share over cells, from (..., cells, nodes from left to right)."""
    degree = values.shape[-1] - 1
    order = np.argsort(_element("interval", degree).points[:, 0])
    shares = np.linalg.norm(values @ top_modes("interval", degree)[order], axis=-1)
    return (shares**2).sum(axis=-1) / shares.sum(axis=-1)


@functools.cache
def _shares_of_fronts(degree: int) -> np.ndarray:
    sizes = degree * SPACINGS[:, None, None]
    starts = np.linspace(-1, 1, _PLACES)[:, None] * (sizes + _TAIL) - sizes / 2
    nodes = starts + sizes * np.sort(_element("interval", degree).points[:, 0])
    return np.maximum.accumulate(share_on_line(np.tanh(nodes / 2) / 2))


def steepness(share: float, degree: int) -> int:
    """The index in `SPACINGS` at which a front of height 1 has this share."""
    return int(np.searchsorted(_shares_of_fronts(degree)[:-1], share))
