"""Finding the diffusion with which plane waves have the case's speeds on its own mesh.

Each medium gets a table for each direction, of the diffusion against the size of the cells. An
entry comes from plane waves in pieces of the mesh, which are stretched to just that size.
Waves in large pieces, with that table, then give it a last common factor.
"""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from ..case.schema import Case
from ..case.settings import Settings
from ..errors import InputError, RunError
from ..formulas.symbolic import T
from ..geometry.shapes import SIMPLICES
from ..parallel import largest
from ..space.diffusivity import Diffusivity
from ..space.discretisation import Discretisation
from ..space.tissue import Tissue
from .pieces import Cutter, Piece, Seeds, regular_piece
from .plane_waves import PlaneWaves, SharedWaves, uniform_equations
from .resolution import spacing_for
from .speeds import DIRECTIONS, Conductor, Front, Speeds
from .survey import ROUNDING

type Entry = dict[str, Any]  # what the record says of one medium

# These were chosen on the meshes of benchmarks/speeds.py, where they give speeds within about 1 %.
# A piece is so many cells long and wide at degree 1. Its length also holds so many widths of the
# front. Its width holds so many times D/c, the radius at which curvature stops a wave.
_CELLS_LONG, _CELLS_WIDE, _WIDTHS_LONG, _RADII_WIDE = 18, 9, 60, 60
_LEAST_LENGTH = 0.6  # A piece may be cut short to this share of that length.
# These cap the cost: the places at which small and large pieces are tried; the nodes of one piece,
# and of all that are run together; and the factor by which a large one exceeds a small one.
_TRIED, _TRIED_LARGE = 16, 8
_SMALL_NODES, _LARGE_NODES, _MOST_GROWTH = (5_000, 14_000), (30_000, 50_000), 5
_FIRST_STRIDE = 4  # At first, only one in so many pieces is run.
_OVERLAP = 2  # Pieces with more than so many times the mesh's own nodes only repeat its cells.
_LEAST_MERIT = 0.7  # Pieces with this share of the best one's merit are run, in a random order.
_REGULAR_WIDTH = 4  # in simplices. Flat sides do not slow a wave, and one brick is wide enough.
# Below the first error in speed, regular cells serve for the mesh's own. Below the second, the size
# of the cells does not matter.
_RESOLVED, _NEGLIGIBLE = 3e-3, 3e-4
# Sizes that lie within the first ratio, but for the rarest, count as one. Otherwise the table has
# entries that are the second ratio apart, as long as they are few.
_UNIFORM, _RATIO, _RAREST, _MOST_SIZES = 1.12, 1.25, 0.02, 12
# Once a speed is so near, one more step of the secant is taken on trust. Regular pieces are cheap.
_TOLERANCE, _REGULAR_TOLERANCE = 1e-2, 1e-3
# The secant's slope stays in this range, and its steps within this factor. A block takes the last.
_SLOPES, _STRIDE, _GROWTH_AFTER_BLOCK = (0.05, 10), 4.0, 2.0
_COUPLED = 0.1  # A change of the other direction's diffusion by less than this share hardly counts.
_MOST_RUNS, _MOST_SWEEPS = 16, 6
_RANGE = 30  # A diffusion is at most this factor from the continuum's. Beyond, the cells decide.
_MOST_SPACING = 150  # in widths: ten times what is matched well. Beyond it, the units are wrong.
_ALIKE = 0.02  # Media whose fronts are so close in diffusion and in width share their factors.
_DIGITS = 5
_BLOCKED = -math.inf  # the miss while no wave has arrived
#: Speeds that scatter by more than this share get a warning. One that is missed by more is refused.
TOLERATED = 0.05


@dataclass
class _Knot:
    """One entry of a table. Sizes and factors are logarithms."""

    sizes: np.ndarray  # along each axis
    pieces: list[Piece]
    is_regular: bool
    factor: float = 0.0  # of the continuum's diffusion
    slope: float = 1.0  # of the square of the speed against the diffusion, both relative
    #: The factors that its own comes on top of, as (1 or cells, directions).
    base: np.ndarray = field(default_factory=lambda: np.zeros(1))
    miss: float = 0.0  # the share by which the waves stay too fast, if the speed is out of reach
    scatter: float = 0.0  # the standard deviation of the pieces' speeds, as a share


type Tables = dict[int, list[_Knot]]  # by direction


def _rounded(value: float) -> float:
    return float(f"{value:.{_DIGITS}g}")


def _are_alike(one: Conductor, other: Conductor) -> bool:
    """Whether a mesh does the same to their waves, as to the layers of a heart's wall."""
    if (one.speeds, one.others) != (other.speeds, other.others):
        return False
    shapes = ([(x.diffusion, x.width) for x in own.fronts if x] for own in (one, other))
    return np.allclose(next(shapes), next(shapes), _ALIKE, 0)


class Matching:
    """All methods are collective. Every rank has all pieces, and takes the same decisions."""

    def __init__(
        self, case: Case, settings: Settings, space: Discretisation, tissue: Tissue, speeds: Speeds
    ) -> None:
        self._case, self._settings, self._tissue = case, settings, tissue
        self._speeds, self._domain, self._comm = speeds, space.domain, space.comm
        self._cutter, self._clock = Cutter(space, tissue, speeds.field), space.clock
        self._most_nodes = _OVERLAP * space.global_size
        self._parts = Diffusivity(tissue, speeds.field).parts()
        self.warnings: list[str] = []

    def match(self, conductors: list[Conductor], stored: list[Entry]) -> list[Entry]:
        """Give the tissue its diffusion: what an earlier run has `stored`, or else a new one."""
        wanted = [dict(zip(DIRECTIONS, x.speeds, strict=True)) for x in conductors]
        entries = stored if [x["wanted"] for x in stored] == wanted else self._entries(conductors)
        matched = np.full((self._domain.local_cells, len(DIRECTIONS)), np.nan)
        for speeds in dict.fromkeys(x.speeds for x in conductors):
            own = [i for i, x in enumerate(conductors) if x.speeds == speeds]
            cells = np.flatnonzero(self._speeds.cells(self._parts, speeds))
            matched[cells] = 0
            shares = self._shares([conductors[i] for i in own], cells)
            for index, share in zip(own, shares, strict=True):
                matched[cells] += share[:, None] * self._looked_up(entries[index], speeds, cells)
        self._tissue.matched[self._speeds.field] = matched
        self._warn_of_limits(conductors)
        for entry in entries:
            if entry["scatter"] > TOLERATED:
                self.warnings.append(
                    f"{entry['key']}: it is matched on average only. From one place or direction "
                    f"to another, a plane wave is about {100 * entry['scatter']:.0f} % off. Use "
                    "cells that are finer, or as long as they are wide, or raise space.degree."
                )
            if entry["miss"]:
                self.warnings.append(
                    f"{entry['key']}: it is out of reach on some cells, where a plane wave stays "
                    f"{100 * entry['miss']:.0f} % off. Raise space.degree or mesh.refine."
                )
        return entries

    def _warn_of_limits(self, conductors: list[Conductor]) -> None:
        equations, key = self._tissue.equations, conductors[0].key
        if T in equations.needed_by(*equations.reaction.values()):
            self.warnings.append(
                f"{key}: the kinetics change in time, and it is matched for those at t = 0. Later "
                "waves follow the kinetics."
            )
        if equations.source:
            self.warnings.append(
                f"{key}: it is matched without the source of {', '.join(equations.source)}, which "
                "may change the speed. Write a steady source into the reaction instead."
            )
        if self._domain.dimension > 1 and (keys := [x.key for x in conductors if 0 in x.speeds]):
            self.warnings.append(
                f"{keys[0]}: a speed of 0 in one direction is not matched. Unless the cells line "
                "up with the fibres, waves leak that way. Give a small speed, or a scar."
            )

    def _axes(self, speeds: tuple[float, ...]) -> dict[int, list[int]]:
        """Those of a cell's frame, for each direction that is matched by itself."""
        axes: dict[int, list[int]] = {}
        for axis in range(self._domain.dimension):
            if speed := speeds[min(axis, len(speeds) - 1)]:
                axes.setdefault(speeds.index(speed), []).append(axis)
        return axes

    def _looked_up(self, entry: Entry, speeds: tuple[float, ...], cells: np.ndarray) -> np.ndarray:
        columns, axes = [], self._axes(speeds)
        for name, speed in zip(DIRECTIONS, speeds, strict=True):
            columns.append(np.full(len(cells), entry["found"][name]))
            if table := entry["by_size"].get(name):
                sizes = self._cutter.sizes[cells][:, axes[speeds.index(speed)]].mean(axis=1)
                columns[-1] = np.exp(np.interp(sizes, *np.log([table["size"], table["diffusion"]])))
        return np.column_stack(columns)

    def _shares(self, conductors: list[Conductor], cells: np.ndarray) -> np.ndarray:
        """(conductors, cells). A cell that is like none of them lies between the nearest two."""
        if len(conductors) == 1:
            return np.ones((1, len(cells)))
        tissue, centre, equations = self._tissue, self._domain.centre, self._tissue.equations
        known, others = np.array([x.traits for x in conductors]), conductors[0].others
        spans = np.ptp(known, axis=0)
        varying = spans > ROUNDING * np.abs(known).max(axis=0)

        def gaps(some: slice) -> np.ndarray:
            values = tissue.values(centre, some, *equations.reaction.values())
            tensors = [Diffusivity(tissue, name).tensor(centre, some)[:, 0] for name in others]
            traits = self._speeds.traits(values, tensors, some.stop - some.start)
            return (np.abs(traits[:, None] - known)[..., varying] / spans[varying]).sum(axis=2)

        shares = 1 / np.maximum(tissue.tabulate(gaps, (len(known),))[cells].T, ROUNDING**2)
        shares *= shares >= np.sort(shares, axis=0)[-2]
        shares /= shares.sum(axis=0)
        roots = np.log([x.continuum.max() for x in conductors]) / 2
        doubt = (shares * np.abs(roots[:, None] - roots @ shares)).sum(axis=0)
        if largest(self._comm, doubt, 0) > TOLERATED:
            self.warnings.append(
                f"{conductors[0].key}: the kinetics vary in space, and it is matched for "
                f"{len(conductors)} kinds of tissue only. Between those, it may be some per cent "
                "off. To let the speed follow the kinetics, give a diffusion instead."
            )
        return shares

    def _entries(self, conductors: list[Conductor]) -> list[Entry]:
        entries, done = [], list[tuple[Conductor, Tables, np.ndarray]]()
        for conductor in conductors:
            alike = (x for x in done if _are_alike(x[0], conductor))
            if not (match := next(alike, None)):
                done.append(match := (conductor, *self._tables(conductor)))
            entries.append(self._entry(conductor, *match[1:]))
        return entries

    def _tables(self, conductor: Conductor) -> tuple[Tables, np.ndarray]:
        """Return the tables, and the logarithms of a typical cell's sizes."""
        cells = self._speeds.cells(self._parts, conductor.speeds)
        seeds, tables, large = self._cutter.seeds(cells), {}, {}
        typical, first = seeds.sizes.mean(axis=0), Seeds(*(x[:_TRIED_LARGE] for x in seeds))
        for direction, axes in self._axes(conductor.speeds).items():
            tables[direction] = knots = list(self._knots(conductor, direction, seeds))
            is_own = not any(knot.is_regular for knot in knots)
            if is_own and (pieces := self._own_pieces(conductor, axes, first, cells)):
                large[direction] = _Knot(typical, pieces, is_regular=False)
        return self._solved(conductor, tables, large), typical

    def _entry(self, conductor: Conductor, tables: Tables, typical: np.ndarray) -> Entry:
        speeds, continuum, by_size = conductor.speeds, conductor.continuum, {}
        for name, speed, diffusion in zip(DIRECTIONS, speeds, continuum, strict=True):
            if knots := tables.get(direction := speeds.index(speed)):
                axes = self._axes(speeds)[direction]
                by_size[name] = {
                    "size": [_rounded(math.exp(x.sizes[axes].mean())) for x in knots],
                    "diffusion": [_rounded(diffusion * math.exp(x.factor)) for x in knots],
                    "cells": ["regular" if x.is_regular else "own" for x in knots],
                }
        found = continuum * np.exp(self._factors(speeds, tables, typical[None])[0])
        columns = {"wanted": speeds, "continuum": map(_rounded, continuum)}
        columns["found"] = map(_rounded, found)
        every = [knot for knots in tables.values() for knot in knots]
        return {
            "key": conductor.key,
            "place": [*map(_rounded, conductor.place[: self._domain.ambient_dimension])],
            **{name: dict(zip(DIRECTIONS, x, strict=True)) for name, x in columns.items()},
            "by_size": by_size,
            "scatter": round(max((x.scatter for x in every), default=0), 3),
            "miss": round(max((abs(x.miss) for x in every), default=0), 2),
        }

    def _factors(self, speeds: tuple[float, ...], tables: Tables, sizes: np.ndarray) -> np.ndarray:
        """(cells, directions), for cells of these sizes."""
        factors = np.zeros((len(sizes), len(speeds)))
        for direction, axes in self._axes(speeds).items():
            table = np.transpose([(x.sizes[axes].mean(), x.factor) for x in tables[direction]])
            own = np.equal(speeds, speeds[direction])
            factors[:, own] = np.interp(sizes[:, axes].mean(axis=1), *table)[:, None]
        return factors

    def _knots(self, conductor: Conductor, direction: int, seeds: Seeds) -> Iterator[_Knot]:
        front, degree = conductor.fronts[direction], self._settings.degree
        axes = self._axes(conductor.speeds)[direction]
        assert front is not None
        finest, resolved = (
            math.log(spacing_for(x, degree) * degree * front.width)
            for x in (_NEGLIGIBLE, _RESOLVED)
        )
        own = seeds.sizes[:, axes].mean(axis=1)
        low, high = np.quantile(own, [_RAREST, 1 - _RAREST])
        steps = [float(own.mean())]
        if high - max(low, finest) > math.log(_UNIFORM):
            low = max(low, finest)
            count = min(math.ceil((high - low) / math.log(_RATIO)) + 1, _MOST_SIZES)
            steps = np.linspace(low, high, count).tolist()
        if (spacing := math.exp(high) / degree / front.width) > _MOST_SPACING:
            raise InputError(
                f"{conductor.key}: no diffusion gives a wave the speed {front.speed:g} on cells of "
                f"size {math.exp(high):.3g}, whose nodes lie {spacing:.3g} widths of its front "
                "apart. Check the units: for a mesh in micrometres and a speed in mm/ms, set "
                "mesh.scale = 1e-3. Otherwise, raise mesh.refine or space.degree."
            )
        for size in steps:
            # Seeds of about this size come first, in their own random order.
            distances = np.abs(own - size) // (math.log(_RATIO) / 2)
            order = np.argsort(distances, kind="stable")
            sizes = seeds.sizes[distances == distances.min()].mean(axis=0)
            sizes += size - sizes[axes].mean()
            tried = order[: _TRIED * (sizes[axes].max() > resolved)]
            pieces = self._own_pieces(conductor, axes, Seeds(*(x[tried] for x in seeds)))
            pieces = [piece.with_sizes(self._domain.shape, sizes) for piece in pieces]
            regular = [] if pieces else [self._regular(front, axes, sizes, seeds.frames[order[0]])]
            yield _Knot(sizes, pieces or regular, is_regular=not pieces)

    def _own_pieces(
        self, conductor: Conductor, axes: list[int], seeds: Seeds, among: np.ndarray | None = None
    ) -> list[Piece]:
        """Small ones; or large ones `among` these cells."""
        degree, dimension, cut = self._settings.degree, self._domain.dimension, {}
        fronts = [conductor.fronts[min(axis, len(DIRECTIONS) - 1)] for axis in range(dimension)]
        radii = np.array([x.diffusion / x.speed if x else 0 for x in fronts])
        widths = np.array([x.width if x else 0 for x in fronts])
        # In cells. A higher degree needs fewer, since its speed varies less from cell to cell.
        narrow, short = np.array([_CELLS_WIDE, _CELLS_LONG]) / math.sqrt(degree)
        of_piece, of_all = _SMALL_NODES if among is None else _LARGE_NODES
        for index, (centre, frame, sizes) in enumerate(zip(*seeds, strict=True)):
            axis, sides = axes[index % len(axes)], np.exp(sizes)
            counts = np.maximum(_RADII_WIDE * radii / sides, narrow)
            counts[axis] = long = max(_WIDTHS_LONG * widths[axis] / sides[axis], short)
            room = of_piece / (counts * degree).prod()
            if room < 1:
                counts = np.maximum(counts * room ** (1 / max(dimension - 1, 1)), narrow)
                counts[axis] = long
            elif among is not None:
                counts *= min(room ** (1 / dimension), _MOST_GROWTH)
            shortest = _LEAST_LENGTH * long * sides[axis]
            if found := self._cutter.cut(centre, frame, counts * sides, axis, shortest, among):
                # A regular or a small mesh gives the same piece again and again.
                cut[axis, len(found[1].cells), *found[1].smoothed.mean(axis=0).round(4)] = found
        best, pieces, nodes = max((merit for merit, _ in cut.values()), default=0.0), [], 0
        for merit, piece in cut.values():
            if merit > _LEAST_MERIT * best and nodes < min(of_all, self._most_nodes):
                pieces.append(piece)
                nodes += len(piece.points) * degree**dimension
        return pieces

    def _regular(
        self, front: Front, axes: list[int], sizes: np.ndarray, frame: np.ndarray
    ) -> Piece:
        """Its wave runs along the axis on which the mesh has most cells."""
        domain, sides = self._domain, np.exp(sizes)
        room = np.ptp(domain.bounding_box, axis=0) @ np.abs(frame) / sides
        axis = axes[room[axes].round(1).argmax()]
        length = 2 * _WIDTHS_LONG * front.width
        # Cells that are far finer than the front cost much and change nothing.
        finest = spacing_for(_NEGLIGIBLE, self._settings.degree) * self._settings.degree
        coarser = max(finest * front.width / sides[axis], 1)
        counts = [_REGULAR_WIDTH if domain.shape in SIMPLICES else 1] * len(sizes)
        counts[axis] = max(math.ceil(length / (coarser * sides[axis])), 2 * _CELLS_LONG)
        return regular_piece(domain.shape, sizes + math.log(coarser), counts, axis)

    def _solved(self, conductor: Conductor, tables: Tables, large: dict[int, _Knot]) -> Tables:
        """On skew cells, each speed depends on both diffusions. So the directions take turns."""
        name, speeds = self._speeds.field, conductor.speeds
        equations = uniform_equations(self._tissue.equations, name, conductor)

        def solve(direction: int, knot: _Knot, pieces: list[Piece], base: np.ndarray) -> None:
            front, knot.base = conductor.fronts[direction], base
            assert front is not None
            run = self._case, self._settings, equations, name, front, self._domain.shape
            waves = partial(PlaneWaves, *run, clock=self._clock)
            shared = SharedWaves(self._comm, pieces, self._settings.degree, waves)
            self._solve(conductor, direction, knot, shared)

        for sweep, (direction, knots) in itertools.product(range(_MOST_SWEEPS), tables.items()):
            # A few pieces bring an entry near, and all of them then need a run or two. A single
            # entry is left to the large pieces.
            takes_all = sweep > 0 and (len(knots) > 1 or direction not in large)
            for index, knot in enumerate(knots):
                base = self._factors(speeds, tables, knot.sizes[None])
                base *= np.not_equal(speeds, speeds[direction])
                is_repeat = sweep >= (2 if takes_all else 1)
                if is_repeat and np.abs(base - knot.base).max() < _COUPLED:
                    continue
                if index and not sweep:
                    knot.factor, knot.slope = knots[index - 1].factor, knots[index - 1].slope
                count = None if takes_all else math.ceil(len(knot.pieces) / _FIRST_STRIDE)
                solve(direction, knot, knot.pieces[:count], base)
        for direction, knots in tables.items():
            if abs((worst := max(knots, key=lambda knot: abs(knot.miss))).miss) > TOLERATED:
                raise self._refusal(conductor, direction, worst)
        # Where a wave is wide, its fastest lanes pull the rest. So large pieces have the last word.
        for direction, whole in large.items():
            knots, sizes = tables[direction], np.concatenate([x.smoothed for x in whole.pieces])
            whole.slope = float(np.median([knot.slope for knot in knots]))
            solve(direction, whole, whole.pieces, self._factors(speeds, tables, sizes))
            if abs(whole.miss) > TOLERATED:
                raise self._refusal(conductor, direction, whole)
            for knot in knots:
                knot.factor += 0.0 if whole.miss else whole.factor
                knot.miss = max(knot.miss, whole.miss, key=abs)
                knot.scatter = max(knot.scatter, whole.scatter)
        return tables

    def _solve(self, conductor: Conductor, direction: int, knot: _Knot, waves: SharedWaves) -> None:
        """By the secant of the speed's square, which is about linear in the diffusion."""
        wanted, last = conductor.speeds[direction], None
        own, limit = np.equal(conductor.speeds, wanted), math.log(_RANGE)
        low, high, best = -math.inf, math.inf, (_BLOCKED, knot.factor, 0.0)
        for _ in range(_MOST_RUNS):
            try:
                speeds = waves.speeds(conductor.continuum * np.exp(knot.base + own * knot.factor))
            except RunError as error:
                raise RunError(f"{conductor.key}: in a trial of a plane wave, {error}") from error
            ratio, growth = 0.0, _GROWTH_AFTER_BLOCK
            if speeds.all():
                ratio = 1 / float(np.mean(wanted / speeds))
                if last and abs(rise := -math.expm1(last[0] - knot.factor)) > _TOLERANCE:
                    knot.slope = float(np.clip((1 - (last[1] / ratio) ** 2) / rise, *_SLOPES))
                growth = float(np.clip(1 + (ratio**-2 - 1) / knot.slope, 1 / _STRIDE, _STRIDE))
                last, scatter = (knot.factor, ratio), float(np.std(speeds / wanted))
                best = min(best, (ratio - 1, knot.factor, scatter), key=lambda x: abs(x[0]))
            low, high = (knot.factor, high) if ratio < 1 else (low, knot.factor)
            factor = float(np.clip(knot.factor + math.log(growth), -limit, limit))
            if abs(ratio - 1) < (_REGULAR_TOLERANCE if knot.is_regular else _TOLERANCE):
                best = 0.0, factor, scatter
                break
            if factor == knot.factor or high - low < _REGULAR_TOLERANCE:
                break
            knot.factor = factor if low < factor < high else (low + high) / 2
        knot.miss, knot.factor, knot.scatter = best

    def _refusal(self, conductor: Conductor, direction: int, knot: _Knot) -> InputError:
        speeds, settings = conductor.speeds, self._settings
        size = math.exp(knot.sizes[self._axes(speeds)[direction]].mean())
        wanted = speeds[direction]
        way = f" {DIRECTIONS[direction]} the fibres" * (len({*speeds}) > 1)
        outcome = f"The nearest is {wanted * (1 + knot.miss):.3g}"
        if knot.miss == _BLOCKED:
            outcome = "Every wave is blocked"
        remedy = "Raise space.degree or mesh.refine" + ", or shorten the steps" * (
            not settings.tolerance
        )
        if knot.miss > 0 and self._domain.shape in SIMPLICES:
            remedy += '. Waves are also slower with space.degree = 1 and collocation = "lobatto"'
        return InputError(
            f"{conductor.key}: no diffusion gives a plane wave the speed {wanted:g}{way}, "
            f"on cells of size {size:.3g} and degree {settings.degree}. {outcome}. {remedy}."
        )
