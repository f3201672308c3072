"""Where the tissue of a box jumps: on planes across an axis, and on other surfaces."""

import itertools
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
import sympy

from ..case.equations import Equations
from ..case.formula import Formula
from ..case.profiles import conditions_of, profiles_of, tissue_profiles
from ..case.schema import Case
from ..formulas.intervals import bounds
from ..formulas.jumps import TooManyJumps, distinct, jumps_along, surfaces_of
from ..formulas.sharing import substituted
from ..formulas.symbolic import COORDINATES, Equal, Less, switches
from ..geometry.level_sets import LevelSet
from ..geometry.places import parts_of
from ..space.coverage import SIDE_TOLERANCE

# By dimension: the most planes of one condition. With more, the cells would not fit in the memory.
_MOST_PLANES = {1: 5000, 2: 200, 3: 30}
# A jump this near a face, as a share of the box, only serves to select it, as in "x < 1e-9".
_ON_FACE = 1e-8


@dataclass(frozen=True)
class Interfaces:
    planes: list[np.ndarray]  # for each axis, in order, with the two faces of the box
    surfaces: list[LevelSet]
    #: For each axis: the planes, and those faces that have a boundary condition.
    layered: list[np.ndarray]
    #: The edges of boundary patches, as the corners of flat boxes; and each patch's width there.
    patch_ends: list[tuple[np.ndarray, np.ndarray, float]]
    is_partial: bool  # whether some jumps are left out


def data_profiles(case: Case, equations: Equations, dimension: int) -> list[Formula]:
    """Those of the sources. What acts only for a moment counts in 1D, where nodes are cheap."""
    formulas = [] if case.model.manufactured else list(equations.source.values())
    if dimension == 1:
        formulas += [*(equations.exact | equations.initial).values(), *equations.amplitudes]
        formulas += conditions_of(equations, "stimulus", case.stimulus)
    return profiles_of(equations, formulas)


def interfaces_of(case: Case, equations: Equations, corners: np.ndarray) -> Interfaces:
    if case.time.method == "leapfrog":  # Its steps would not follow thin cells.
        return Interfaces(
            list(corners.T), [], [np.empty(0)] * corners.shape[1], [], is_partial=True
        )
    dimension, search = corners.shape[1], _Search(corners)
    profiles = tissue_profiles(case, equations) + data_profiles(case, equations, dimension)
    for switch in search.switches(profile.expression for profile in profiles):
        search.add(switch, _ON_FACE)
    faces: list[list[float]] = [[] for _ in range(dimension)]
    patch_ends = []
    for axis, end, expressions in _on_faces(case, equations, search):
        faces[axis].append(end)
        before = [len(own) for own in search.planes]
        for switch in search.switches(expressions):
            search.add(switch, SIDE_TOLERANCE)
        for along, own in enumerate(search.planes):
            edges = distinct(np.array(own[before[along] :]), search.sizes[along])
            for pair in itertools.pairwise(edges):
                for edge in pair:
                    flat = corners.copy()
                    flat[:, axis], flat[:, along] = end, edge
                    patch_ends.append((flat[0], flat[1], pair[1] - pair[0]))
    inner = [
        distinct(np.array(x), size) for x, size in zip(search.planes, search.sizes, strict=True)
    ]
    return Interfaces(
        [np.concatenate([[a], own, [b]]) for own, a, b in zip(inner, *corners, strict=True)],
        list(map(LevelSet, search.functions)),
        [np.append(own, ends) for own, ends in zip(inner, faces, strict=True)],
        patch_ends,
        search.is_partial,
    )


class _Search:
    def __init__(self, corners: np.ndarray) -> None:
        self.ranges = dict(zip(COORDINATES, map(tuple, corners.T), strict=False))
        self.sizes = corners[1] - corners[0]
        self.planes: list[list[float]] = [[] for _ in self.ranges]
        self.functions: dict[sympy.Expr, None] = {}
        self.is_partial = False

    def in_box(self, expression: sympy.Expr) -> sympy.Expr:
        return substituted(expression, dict.fromkeys(COORDINATES[len(self.sizes) :], sympy.S.Zero))

    def switches(self, expressions: Iterable[sympy.Expr]) -> list[sympy.Expr]:
        """Without those of data, and without equations, which hold on a set of no size."""
        own = switches(*map(self.in_box, expressions))
        return [x for x in own if x.free_symbols <= self.ranges.keys() and not isinstance(x, Equal)]

    def add(self, switch: sympy.Expr, margin: float) -> None:
        """Planes within this share of the box from a face are left out."""
        try:
            self._add(switch, margin)
        except TooManyJumps:  # A warning will name what the cells miss.
            self.is_partial = True

    def _add(self, switch: sympy.Expr, margin: float) -> None:
        of_one_axis = [switch]
        if len(switch.free_symbols) > 1:
            functions = surfaces_of(switch, self.ranges)
            of_one_axis = [Less(x, 0) for x in functions if len(x.free_symbols) == 1]
            self.functions |= dict.fromkeys(x for x in functions if len(x.free_symbols) > 1)
        for switch in of_one_axis:
            axis = COORDINATES.index(*switch.free_symbols)
            (low, high), gap = self.ranges[COORDINATES[axis]], margin * self.sizes[axis]
            places = jumps_along(switch, low, high, _MOST_PLANES[len(self.sizes)])
            self.planes[axis] += places[(places > low + gap) & (places < high - gap)].tolist()


def _on_faces(
    case: Case, equations: Equations, search: _Search
) -> Iterator[tuple[int, float, list[sympy.Expr]]]:
    """For each face that a boundary condition may act on: its axis, its place, and the formulas."""
    for entry, tables in zip(case.boundary, equations.boundaries, strict=True):
        places = profiles_of(equations, conditions_of(equations, "boundary", [entry]))
        is_anywhere = not all(map(equations.is_condition, parts_of(entry.where)))
        given = profiles_of(equations, [x for table in tables.values() for x in table.values()])
        for axis, (symbol, ends) in enumerate(search.ranges.items()):
            for end in () if symbol.name in (case.mesh.periodic or ()) else ends:
                face = {symbol: sympy.Float(end, 17)}
                on_face = [search.in_box(substituted(x.expression, face)) for x in places + given]
                ranges = search.ranges | dict.fromkeys(equations.data, (-np.inf, np.inf))
                if is_anywhere or any(any(bounds(x, ranges)) for x in on_face[: len(places)]):
                    yield axis, end, on_face
