"""The finite volumes of a patchy cable or sheet. Every jump and probe lies on a line of the grid.

The grid of level m has m cells for each of level 1, so its error is a series in 1/m.
"""

import itertools
from typing import NamedTuple

import numpy as np
from scipy import optimize, sparse

SPACING = 1.2  # of level 1, in units of √(D/rate). Nagumo's front is 6 of these wide.
GRADING = 1.5  # the spacings over which cells grow from a corner or a patch to their full size


class Volumes(NamedTuple):
    """du/dt = −loss u + the kinetics and the source. All but the probes are means over volumes."""

    loss: sparse.spmatrix
    excitability: np.ndarray
    start: np.ndarray
    probes: sparse.spmatrix


def volumes(problem, level):
    return (_sheet if problem.height else _cable)(problem, level)


def _lines(ends, knots, fine, spacing, level):
    """Lines on all knots. `fine` lists (low, high, share of the spacing that is wanted there).

    Sizes grow as the root of the distance, which keeps the second order at a re-entrant corner.
    """
    knots = np.unique([*ends, *(x for x in knots if ends[0] < x < ends[1])])
    samples = (1 - np.cos(np.linspace(0, np.pi, 1001))) / 2
    lines = [knots[:1]]
    for left, right in itertools.pairwise(knots):
        x = left + (right - left) * samples
        middle, squares = (x[1:] + x[:-1]) / 2, 1.0
        for low, high, share in fine:
            distance = np.maximum(low - middle, middle - high).clip(0)
            squares = np.minimum(squares, share**2 + distance / (GRADING * spacing))
        cells = np.r_[0, np.cumsum(np.diff(x) / (spacing * np.sqrt(squares)))]
        inner = np.linspace(0, cells[-1], level * int(np.ceil(cells[-1])) + 1)[1:-1]
        lines += [np.interp(inner, cells, x), [right]]
    return np.concatenate(lines)


def _share(problem, patch):
    """The share of the usual spacing that holds the front, or the leak's layer, within a patch."""
    share = np.sqrt((patch.diffusion or 1) / (1 + patch.leak / problem.kinetics.rate))
    if patch.shape == "dip":
        return min(share, 0.5 * patch.radius / (SPACING * problem.length_scale))
    return share


def _cable(problem, level):
    """Cell-centred. A link's resistance is the integral of 1/D between the two centres."""
    patches, probes = problem.patches, np.ravel(problem.probes)
    knots = [problem.start.edge, *probes, *(x for patch in patches for x in patch.ends)]
    fine = [(*patch.ends, _share(problem, patch)) for patch in patches]
    faces = _lines(problem.ends, knots, fine, SPACING * problem.length_scale, level)
    sizes = np.diff(faces)
    points, weights = np.polynomial.legendre.leggauss(12)
    halves = (np.array([[1], [3]]) + points) / 4
    x = faces[:-1, None, None] + sizes[:, None, None] * halves  # (cell, half, point)
    depths = [((x - patch.centre) / patch.radius) ** 2 for patch in patches]
    inside = [
        np.exp(-depth) if patch.shape == "dip" else 1.0 * (depth < 1)
        for patch, depth in zip(patches, depths, strict=True)
    ]
    diffusion, excitability, leak = problem.coefficients(inside, x.shape)

    def mean(values):
        return (values @ weights).sum(axis=1) / 4

    with np.errstate(divide="ignore"):
        resistance = sizes[:, None] / 4 * (weights / diffusion).sum(axis=2)
    before, after = resistance[:-1, 1], resistance[1:, 0]
    difference = sparse.diags([-1.0, 1.0], [0, 1], (len(sizes) - 1, len(sizes)))
    outflow = difference.T @ sparse.diags(1 / (before + after)) @ difference
    reading = sparse.lil_matrix((len(probes), len(sizes)))
    for row, link in enumerate(np.searchsorted(faces, probes) - 1):
        shares = np.array([after[link], before[link]])
        reading[row, link : link + 2] = shares / shares.sum()
    loss = sparse.diags(1 / sizes) @ outflow + sparse.diags(mean(leak))
    return Volumes(loss, mean(excitability), mean(problem.start.weight(x)), reading.tocsr())


def _span(patch):
    return (patch.y - patch.radius, patch.y + patch.radius) if patch.shape == "disc" else patch.span


def _mapped(problem, x, y):
    """Shear the first patch's rectangle to its slope, or round it to its disc.

    The shift fades to nothing at the boundary and at the start's edge.
    """
    patch, plateau = problem.patches[0], [0, 1, 1, 0]
    fade = np.interp(x, [problem.start.edge, *patch.ends, problem.ends[1]], plateau)
    if patch.shape == "slab":
        return np.array([x + fade * patch.slope * (y - problem.height / 2), y])
    fade = fade * np.interp(y, [0, *_span(patch), problem.height], plateau)
    square = np.clip([(x - patch.centre) / patch.radius, (y - patch.y) / patch.radius], -1, 1)
    return [x, y] + fade * patch.radius * square * (np.sqrt(1 - square[::-1] ** 2 / 2) - 1)


def _unmapped(problem, point):
    def miss(guess):
        return (_mapped(problem, *guess * problem.height) - point) / problem.height

    found = optimize.root(miss, np.divide(point, problem.height), tol=1e-12).x
    assert np.abs(miss(found)).max() < 1e-9
    return found * problem.height


def _sheet_lines(problem, probes, level):
    across, along = [], []
    for patch in problem.patches:
        across.append((*patch.ends, _share(problem, patch)))
        if patch.shape == "disc":
            along.append((*_span(patch), _share(problem, patch)))
        elif patch.slope:
            along += [(y, y, _share(problem, patch)) for y in (0, problem.height)]
        elif corners := [y for y in patch.span if 0 < y < problem.height]:
            across += [(x, x, 0) for x in patch.ends]
            along += [(y, y, 0) for y in corners]
    return [
        _lines(
            ends,
            [edge, *at, *(x for part in fine for x in part[:2])],
            fine,
            SPACING * problem.length_scale,
            level,
        )
        for ends, edge, at, fine in (
            (problem.ends, problem.start.edge, probes[:, 0], across),
            ((0, problem.height), problem.start.top, probes[:, 1], along),
        )
    ]


_CORNERS = np.array([[-1, -1], [1, -1], [1, 1], [-1, 1]])


def _bilinear_slopes(point):
    """Of the four corners' shape functions, by the two coordinates of the square [−1, 1]²."""
    return _CORNERS * (1 + _CORNERS * point)[:, ::-1] / 4


def _sheet(problem, level):
    """Vertex-centred, on a mapped grid of quadrilaterals, each of which holds one tissue.

    The medians cut each into quarters, and a vertex's volume is the quarters around it. The flux
    through half a median comes from the bilinear gradient at its middle, with its cross term.
    Tissue without diffusion stays at rest and takes no flux, so it is left out.
    """
    probes = np.array([_unmapped(problem, point) for point in problem.probes])
    xs, ys = _sheet_lines(problem, probes, level)
    grid = np.array(np.meshgrid(xs, ys, indexing="ij")).reshape(2, -1)
    number = np.arange(grid.shape[1]).reshape(len(xs), len(ys))
    quads = number[:-1, :-1].reshape(-1, 1) + np.array([0, len(ys), len(ys) + 1, 1])
    corners = _mapped(problem, *grid).T[quads]
    x, y = grid[:, quads].mean(axis=2)
    inside = [
        1.0 * ((abs(x - p.centre) < p.radius) & (_span(p)[0] < y) & (y < _span(p)[1]))
        for p in problem.patches
    ]
    diffusion, excitability, leak = problem.coefficients(inside, x.shape)

    def jacobians(point):
        return np.einsum("qcx,cr->qxr", corners, _bilinear_slopes(point))

    areas = np.stack([np.linalg.det(jacobians(corner / 2)) for corner in _CORNERS], axis=1)
    assert areas.min() > 0
    areas *= diffusion[:, None] > 0
    outflows = np.zeros((len(quads), 4, 4))
    for here, there in ((0, 1), (1, 2), (2, 3), (3, 0)):
        middle = (_CORNERS[here] + _CORNERS[there]) / 4
        median = corners.mean(axis=1) - corners[:, [here, there]].mean(axis=1)
        gradients = _bilinear_slopes(middle) @ np.linalg.inv(jacobians(middle))
        flux = -diffusion[:, None] * np.einsum("qcx,qx->qc", gradients, median[:, ::-1] * [1, -1])
        outflows[:, here] += flux
        outflows[:, there] -= flux
    rows, columns = np.repeat(quads, 4, axis=1).ravel(), np.tile(quads, 4).ravel()
    outflow = sparse.csr_matrix((outflows.ravel(), (rows, columns)))
    sizes = np.bincount(quads.ravel(), areas.ravel())
    kept = np.flatnonzero(sizes)

    def mean(values):
        return np.bincount(quads.ravel(), (areas * values).ravel())[kept] / sizes[kept]

    centres = np.einsum("qcx,kc->xqk", corners, (1 + _CORNERS[:, None] * _CORNERS / 2).prod(2) / 4)
    nodes = number[np.searchsorted(xs, probes[:, 0]), np.searchsorted(ys, probes[:, 1])]
    return Volumes(
        sparse.diags(1 / sizes[kept]) @ outflow[kept][:, kept] + sparse.diags(mean(leak[:, None])),
        mean(excitability[:, None]),
        mean(problem.start.weight(*centres)),
        sparse.identity(len(sizes), format="csr")[nodes][:, kept],
    )
