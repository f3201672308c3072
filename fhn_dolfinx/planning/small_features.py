"""Small features of a sheet or a solid, round which the solution varies on their own scale.

Current converges on a narrow gap, and spreads from a small patch, as the logarithm of the distance.
So the cells are graded down to the feature's size. In 1D there is no such spreading.
"""

import itertools
from collections.abc import Iterator

import numpy as np
import sympy

from ..case.profiles import conditions_of, piecewise_constants_in, profiles_of, tissue_profiles
from ..formulas.intervals import bounds
from ..formulas.symbolic import COORDINATES, at_points, evaluate
from ..geometry.box import padded
from .box_survey import SurveyedBox
from .grading import Zones
from .interfaces import data_profiles
from .survey import ROUNDING

_BEYOND = 1.01  # A piece's neighbour is looked at so many half thicknesses from its middle.
_CONDUCTING = (
    0.5  # A gap has at least this share of the usual diffusion. A barrier needs no grading.
)
_MOST_BOXES, _HALVINGS = 1024, 24  # These cap the cost of finding where a stimulus lies.


def small_features(box: SurveyedBox, usual: np.ndarray) -> Iterator[Zones]:
    """Each has its own size. Only those below two `usual` cells count."""
    if box.dimension == 1:
        return
    places = [*_mouths(box, 2 * usual.max()), *box.interfaces.patch_ends, *_electrodes(box)]
    for low, high, size in places:
        if size < 2 * usual.max():  # It reaches across the planes on which it ends.
            yield Zones(low - size / 2, high + size / 2, np.where(high - low > size, np.inf, size))


def _mouths(box: SurveyedBox, widest: float) -> Iterator[tuple[np.ndarray, np.ndarray, float]]:
    """The ends of the pieces that conduct and are narrow between two jumps, with their widths."""
    case, equations, survey = box.case, box.equations, box.survey
    profiles = tissue_profiles(case, equations) + data_profiles(case, equations, box.dimension)
    steps = [x.expression for x in piecewise_constants_in(profiles)]
    steps = [step for step in steps if not step.free_symbols & equations.data]
    if not (steps and survey.diffusion):
        return
    traces = np.max([np.einsum("cii->c", tensor) for tensor in survey.diffusion.values()], axis=0)
    usual = np.average(traces, weights=survey.weights)
    for cells in box.pieces():
        if traces[cells].max() < _CONDUCTING * usual:
            continue
        vertices = survey.vertices[cells, :, : box.dimension].reshape(-1, box.dimension)
        centre = vertices.mean(axis=0)
        normals = [*np.eye(box.dimension), *(x.gradients(centre) for x in box.interfaces.surfaces)]
        for normal in (x / np.linalg.norm(x) for x in normals if x.any()):
            depths = (vertices - centre) @ normal
            probes = centre + _BEYOND * np.outer([0, depths.min(), depths.max()], normal)
            if np.ptp(depths) < widest and _lies_between_others(box, steps, probes):
                for low, high in _inner_ends(box, vertices, int(np.abs(normal).argmax())):
                    yield low, high, float(np.ptp(depths))


def _lies_between_others(box: SurveyedBox, steps: list[sympy.Expr], probes: np.ndarray) -> bool:
    """Whether the last two points are in other tissue than the first. One may be outside."""
    kinds = np.array([evaluate(step, at_points(padded(probes))) * np.ones(3) for step in steps])
    is_outside = ((probes[1:] < box.corners[0]) | (probes[1:] > box.corners[1])).any(axis=1)
    differs = (kinds[:, 1:] != kinds[:, :1]).any(axis=0)
    return bool((differs | is_outside).all() and not is_outside.all())


def _inner_ends(box: SurveyedBox, vertices: np.ndarray, across: int) -> Iterator[np.ndarray]:
    """The bounding boxes of a piece's ends along the other axes, but for those on the boundary."""
    for axis in sorted({*range(box.dimension)} - {across}):
        places = vertices[:, axis]
        for end in sorted({places.min(), places.max()} - {*box.corners[:, axis]}):
            own = vertices[np.abs(places - end) < ROUNDING * box.lengths[axis]]
            yield np.array([own.min(axis=0), own.max(axis=0)])


def _electrodes(box: SurveyedBox) -> Iterator[tuple[np.ndarray, np.ndarray, float]]:
    """The bounding box of each stimulus's place, with its longest side."""
    places = conditions_of(box.equations, "stimulus", box.case.stimulus)
    halves = np.array(list(itertools.product((0, 1), repeat=box.dimension)))
    for place in (x.expression for x in profiles_of(box.equations, places)):
        lows, sides = box.corners[:1], box.lengths
        for _ in () if place.free_symbols & box.equations.data else range(_HALVINGS):
            lows, sides = (lows[:, None] + halves * sides / 2).reshape(-1, box.dimension), sides / 2
            ends = zip(padded(lows).T, padded(lows + sides).T, strict=True)
            low, high = bounds(place, dict(zip(COORDINATES, ends, strict=True)))
            if not 0 < len(lows := lows[(low != 0) | (high != 0)]) < _MOST_BOXES / len(halves):
                break
        if len(lows):
            low, high = lows.min(axis=0), lows.max(axis=0) + sides
            yield low, high, float((high - low).max())
