"""Features of the tissue that its cells cannot hold, such as a wall that runs within them.

Interval arithmetic finds the cells in which a formula may take two values, and smaller and smaller
pieces of those show whether it does. That alone is only the staircase along a region's edge. It is
a thin feature if one of the values fills no box of two cells' size nearby.
"""

import contextlib
import itertools
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import sympy

from ..case.formula import Formula
from ..case.profiles import diffusions_of, piecewise_constants_in, profiles_of, tissue_profiles
from ..case.schema import Case
from ..data.datum import Spots
from ..formulas.intervals import bounds
from ..formulas.jumps import TooManyJumps, is_piecewise_constant, surfaces_of, text_of
from ..formulas.symbolic import COORDINATES, Less, switches
from ..geometry import shapes
from ..geometry.level_sets import LevelSet
from ..geometry.refinement import children
from ..parallel import largest
from ..space.tissue import Tissue

_SLIGHT = 0.1  # A smooth formula that changes by less than this share of its size has no feature.
# A smooth formula is tested at the first share of its range, in cells that span the second.
# A diffusion bars the way only near 0.
_LEVELS = ((0.5, 0.5),)
_LEVELS_OF_DIFFUSION = (*_LEVELS, (0.03, 0.09))
_DEEPEST, _PIECES = 30, 8  # The search halves a cell so often, and follows so many of its pieces.
# A mesh that was made to follow a jump has vertices on it, to the first share of a cell in a text
# file. The jump may then cut off so much of the cell: if it is straight, and if it is curved.
_ON_JUMP, _STRAIGHT_MARGIN, _CURVED_MARGIN = 2e-5, 1e-4, 0.2
# Boxes are sought at these multiples of their half width. The first reach beyond a straight edge,
# and the others beyond a corner's tip.
_OFFSETS = (-1.2, 0, 1.2), (-2.4, -1.5, -0.6, 0, 0.6, 1.5, 2.4)


def thin_features(
    case: Case, tissue: Tissue, degree: int
) -> Iterator[tuple[Formula, np.ndarray, np.ndarray]]:
    """Each profile that has some; its cells on this rank; and a point in each. Collective."""
    hiding = {*COORDINATES, *(symbol for symbol, datum in tissue.data.items() if datum.may_hide)}
    profiles = tissue_profiles(case, tissue.equations)
    steps = [
        x for x in piecewise_constants_in(profiles) if not _is_cut_along(x.expression, case, tissue)
    ]
    tests = [(step, step.expression, 1.0) for step in steps]
    diffusions = {
        x.expression for x in profiles_of(tissue.equations, diffusions_of(tissue.equations))
    }
    for profile in profiles:
        expression = profile.expression
        if expression.free_symbols <= hiding and not is_piecewise_constant(expression):
            # A smooth formula is seen at each node of a cell. A picture has edges, as a step has.
            share = 1.0 if expression.free_symbols & tissue.data.keys() else 1 / degree
            levels = _LEVELS_OF_DIFFUSION if expression in diffusions else _LEVELS
            tests += [(profile, x, share) for x in _Cells(tissue).above_levels(expression, levels)]
    for profile, step, share in tests:
        if step.free_symbols <= hiding:
            cells, points = _Cells(tissue).thin(step, share)
            if tissue.domain.comm.allreduce(len(cells)):
                yield profile, cells, points


def warnings_of(case: Case, tissue: Tissue, degree: int, *, is_open: bool) -> list[str]:
    """One for each key. Collective."""
    domain, messages = tissue.domain, dict[str, str]()
    remedy = "Use finer cells there, or a mesh that follows it"
    if is_open:
        remedy = (
            "The box's own cells cannot follow it. Simplify its shape, or give a mesh that does"
        )
    elif case.mesh.box:
        remedy = "Give finer cells; a box whose cells are left open follows the jumps of formulas"
    for profile, _, points in thin_features(case, tissue, degree):
        points = np.concatenate(domain.comm.allgather(points))[:, : domain.ambient_dimension]
        place = ", ".join(f"{x:.4g}" for x in sorted(points.round(9).tolist())[len(points) // 2])
        messages[profile.key] = (
            f"{profile.key}: it has a feature at ({place}) that is too thin for the cells. A wave "
            f"may miss it, or cross it where it should be blocked. {remedy}."
        )
    return list(messages.values())


def _surfaces(step: sympy.Expr, tissue: Tissue) -> list[LevelSet]:
    """The oblique or curved ones, on which its formulas jump."""
    ranges = dict(zip(COORDINATES, tissue.domain.bounding_box.T, strict=True))
    own = [x for x in switches(step) if x.free_symbols <= ranges.keys()]
    functions = [
        x for switch in own if len(switch.free_symbols) > 1 for x in surfaces_of(switch, ranges)
    ]
    return [LevelSet(x) for x in functions if len(x.free_symbols) > 1]


def _is_cut_along(step: sympy.Expr, case: Case, tissue: Tissue) -> bool:
    """Such cells may be far thinner than the bulge of their edges, which `_Cells` leaves out."""
    if case.mesh.cuts and not step.free_symbols & tissue.data.keys():
        with contextlib.suppress(TooManyJumps):
            texts = {text_of(surface.function) for surface in _surfaces(step, tissue)}
            return bool(texts) and texts <= {*case.mesh.cuts}
    return False


class _Cells:
    """The owned cells, as straight ones. Pieces are given by their vertices."""

    def __init__(self, tissue: Tissue) -> None:
        self._tissue, self._domain = tissue, tissue.domain
        shape = self._domain.shape
        self._vertices = self._domain.points(
            shapes.vertices(shape), slice(self._domain.owned_cells)
        )
        linear = shapes.equispaced(shape, 1)
        self._from_parent = np.array([shapes.basis(linear, child) for child in children(shape)])

    def _bounds(self, expression: sympy.Expr, pieces: np.ndarray) -> np.ndarray:
        ends = zip(pieces.min(axis=1).T, pieces.max(axis=1).T, strict=True)
        boxes: dict[sympy.Symbol, Any] = dict(zip(COORDINATES, ends, strict=True))
        for symbol in expression.free_symbols & self._tissue.data.keys():
            boxes[symbol] = self._tissue.data[symbol].bounds(Spots(pieces, np.arange(len(pieces))))
        return np.array([np.broadcast_to(end, len(pieces)) for end in bounds(expression, boxes)])

    def _values(self, expression: sympy.Expr, points: np.ndarray) -> np.ndarray:
        return self._tissue.evaluate(expression, Spots(points, np.zeros(len(points), int)))

    def above_levels(
        self, profile: sympy.Expr, levels: Sequence[tuple[float, float]]
    ) -> list[sympy.Expr]:
        """The conditions that it is above each level that it crosses steeply. Collective."""
        comm, (lows, highs) = self._domain.comm, self._bounds(profile, self._vertices)
        low, high = -largest(comm, -lows), largest(comm, highs)
        is_linear = not any(profile.diff(axis).free_symbols for axis in COORDINATES)
        is_linear &= not (switches(profile) or profile.free_symbols & self._tissue.data.keys())
        if is_linear or not _SLIGHT * max(high, -low) < high - low < np.inf:
            return []
        conditions = []
        for share, span in levels:
            level = low + share * (high - low)
            if largest(comm, (highs - lows)[(lows < level) & (highs > level)]) > span * (
                high - low
            ):
                conditions.append(Less(level, profile))
        return conditions

    def thin(self, step: sympy.Expr, share: float) -> tuple[np.ndarray, np.ndarray]:
        """The cells with a feature that is thinner than twice this share of them; and where."""
        cells = np.flatnonzero(np.not_equal(*self._bounds(step, self._vertices)))
        pieces = self._vertices[cells]
        centres = pieces.mean(axis=1, keepdims=True)
        inner = pieces + self._margins(step, pieces)[:, None, None] * (centres - pieces)
        values, points = self._extremes(step, inner)
        found, places = [np.empty(0, int)], [np.empty((0, 3))]
        for value, point in zip(values, points, strict=True):
            own = np.flatnonzero(values[0] < values[1])
            for offsets in _OFFSETS:
                reaches = share * np.ptp(pieces[own], axis=1)
                own = own[~self._fills_a_box(step, value[own], point[own], reaches, offsets)]
            found.append(cells[own])
            places.append(point[own])
        return np.concatenate(found), np.concatenate(places)

    def _margins(self, step: sympy.Expr, pieces: np.ndarray) -> np.ndarray:
        reach = _ON_JUMP * np.ptp(pieces, axis=1)
        around = (np.stack([x - reach, x + reach], axis=1) for x in pieces.swapaxes(0, 1))
        count = sum(np.not_equal(*self._bounds(step, box)) for box in around)
        margin = _CURVED_MARGIN if self._is_curved(step) else _STRAIGHT_MARGIN
        return np.where(count >= min(self._domain.dimension, 2), margin, self._domain.inset)

    def _is_curved(self, step: sympy.Expr) -> bool:
        with contextlib.suppress(TooManyJumps):
            return any(surface.is_curved for surface in _surfaces(step, self._tissue))
        return True

    def _extremes(self, step: sympy.Expr, pieces: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The least and the largest value that is found in each piece, and a point of each."""
        owners, signs = np.arange(len(pieces)), np.array([[1], [-1]])
        best, points = np.full((2, len(pieces)), np.inf), np.zeros((2, len(pieces), 3))
        for _ in range(_DEEPEST):
            samples = np.concatenate([pieces, pieces.mean(axis=1, keepdims=True)], axis=1)
            for end, values in enumerate(signs[..., None] * self._values(step, samples)):
                least, where = values.min(axis=1), values.argmin(axis=1)
                is_better = least < best[end, owners]
                np.minimum.at(best[end], owners[is_better], least[is_better])
                own = np.flatnonzero(is_better & (least == best[end, owners]))
                points[end, owners[own]] = samples[own, where[own]]
            is_open = (signs * self._bounds(step, pieces) < best[:, owners]).any(axis=0)
            pieces, owners = pieces[is_open], owners[is_open]
            is_early = np.arange(len(owners)) - np.searchsorted(owners, owners) < _PIECES
            pieces = (self._from_parent @ pieces[is_early, None]).reshape(-1, *pieces.shape[1:])
            if not len(owners := owners[is_early].repeat(len(self._from_parent))):
                break
        return signs * best, points

    def _fills_a_box(
        self,
        step: sympy.Expr,
        values: np.ndarray,
        points: np.ndarray,
        reaches: np.ndarray,
        offsets: tuple[float, ...],
    ) -> np.ndarray:
        """With these half widths, near each point and within the mesh's bounding box."""
        axes, (low, high) = self._domain.ambient_dimension, self._domain.bounding_box
        reaches = np.minimum(reaches, (high - low) / 2)
        # The odd point keeps periodic bands from passing for one block.
        samples = np.array([*itertools.product((-1, 1), repeat=3), (0, 0, 0), (0.24, -0.43, 0.58)])
        pending = np.arange(len(points))
        for offset in itertools.product(*[offsets] * axes, *[[0]] * (3 - axes)):
            reach = reaches[pending]
            centres = np.clip(points[pending] + reach * offset, low + reach, high - reach)
            around = self._values(
                step, centres[:, None] + (1 - _ON_JUMP) * reach[:, None] * samples
            )
            if not len(pending := pending[(around != values[pending, None]).any(axis=1)]):
                break
        return ~np.isin(np.arange(len(points)), pending)
