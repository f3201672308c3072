"""When a formula of t jumps, and how short a stretch of time must be to hide nothing of it.

Bisection with interval bounds finds both. No function here communicates or depends on a mesh.
"""

import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import NamedTuple

import numpy as np
import sympy

from .intervals import bounds
from .sharing import Shared, operands, parts, substituted
from .symbolic import Floor, Less, Minimum, T, Where, evaluate, switches

type Box = Mapping[sympy.Symbol, tuple[float, float]]  # the range of each symbol but t
type Spans = tuple[np.ndarray, np.ndarray]  # the starts and the ends of stretches of time

CLOSE = 1e-13  # of the run: jumps that are nearer are one. The shortest stimulus is ten times that
MOST_JUMPS = 100_000  # each starts the scheme again, so these take about a million steps
_MOST_PIECES, _MOST_MOVING_PIECES = 2_000_000, 200_000  # each takes a step, and a search of seconds
_CLUSTER = 4  # pieces around each jump that loose bounds may leave in doubt
_UNSEEN = 1e-8  # of its size: a change that a single cell may miss, at the tightest accuracy
_HALVINGS = 64  # they part a time from the next double, even a thousand times before the end
_SHORTEST = 10 * CLOSE
# A step meets two pieces. If each changes by this share of the range, no step spans a whole pulse.
_CHANGE = 0.4
_HIDDEN = 0.25  # of its range: what a moving pulse may rise above both ends of a stretch
# The edge of a moving spot grazes some points, which see ever shorter pulses. So a pulse counts
# only if it is at this share of the points that change at all, and so many of those end the search.
_TYPICAL, _ENOUGH = 1 / 8, 32
# The search ends on a lattice of 2¹⁴ points along each axis, as it must where a front turns round.
_LATTICE_HALVINGS = 14
# One pulse at an end of a stretch masks the others. So a second search takes a share off the ends,
# which is irrational so as to follow no period.
_TRIM = math.sqrt(2) / 16
_BEAM, _BOXES = 8, 2048  # that the search keeps: for each stretch, or else for all together


class Pieces(NamedTuple):
    """Stretches that had to be cut from longer ones; and times at which the formula is large."""

    starts: np.ndarray
    ends: np.ndarray
    times: np.ndarray
    magnitudes: np.ndarray


def signals(expression: sympy.Expr) -> list[sympy.Expr]:
    """The terms and factors that change in time. Each is judged by its own range.

    So a weak pulse counts beside a strong one, and whatever it multiplies. A signal has t alone,
    or mixes it with other symbols in a way that no sum or product takes apart.
    """
    found: dict[sympy.Expr, None] = {}
    seen, pending = set(), [(expression, True)]
    while pending:
        part, is_outer = entry = pending.pop()
        if entry in seen or T not in part.free_symbols:
            continue
        seen.add(entry)
        timed = [x for x in operands(part) if T in x.free_symbols]
        alone = [x for x in timed if x.free_symbols == {T}]
        mixed = [x for x in timed if x.free_symbols != {T}]
        is_plain = part.is_Add or part.is_Mul or isinstance(part, Shared)
        if part.is_Mul and len(alone) > 1:
            found[sympy.Mul(*alone)], timed = None, mixed
        elif not is_plain and part.free_symbols == {T}:
            found[part], timed = None, []
        if is_outer and part.free_symbols != {T} and (len(mixed) > 1 or not is_plain):
            found[part.func(*mixed) if is_plain else part] = None
        pending += [(x, is_outer and (is_plain or isinstance(part, Where))) for x in timed]
    return list(found)


def conditions_in_time(signal: sympy.Expr, *, kinks: bool) -> list[sympy.Expr]:
    """Those that depend on t alone. With `kinks`, also those at which a minimum changes sides."""
    bends = [Less(*part.args) for part in parts(signal) if kinks and isinstance(part, Minimum)]
    return [x for x in (*switches(signal), *bends) if x.free_symbols == {T}]


def changes_between_jumps(signal: sympy.Expr) -> bool:
    steady = dict.fromkeys(conditions_in_time(signal, kinks=False), sympy.Symbol("_condition"))
    return T in substituted(signal, steady).free_symbols


class _Range:
    """Of the finite values so far. It cannot be too wide, as bounds can."""

    def __init__(self, *values: float) -> None:
        self._low, self._high = min(values, default=math.inf), max(values, default=-math.inf)

    def widened(self, values: np.ndarray) -> float:
        finite = values[np.isfinite(values)]
        self._low = float(finite.min(initial=self._low))
        self._high = float(finite.max(initial=self._high))
        return max(self._high - self._low, 0.0)


def _halves(starts: np.ndarray, ends: np.ndarray) -> Spans:
    middles = (starts + ends) / 2
    starts, ends = np.c_[starts, middles].ravel(), np.c_[middles, ends].ravel()
    return starts[starts < ends], ends[starts < ends]


def _varies(part: sympy.Expr, spans: Spans, size: _Range, share: float) -> np.ndarray:
    """Whether it may change by more than this share of its size, in each stretch."""
    low, high = bounds(part, {T: spans})
    allowed = share * size.widened(evaluate(part, {T: (spans[0] + spans[1]) / 2}))
    with np.errstate(all="ignore"):
        return high - low > allowed


def jump_times(
    signal: sympy.Expr, spans: Spans, negligible: float, *, kinks: bool
) -> np.ndarray | None:
    """Of a signal in t alone, unless they are too many.

    It may jump unnoticed while it changes by less than the `negligible` share of its size.
    """
    conditions, size = conditions_in_time(signal, kinks=kinks), _Range(0.0)
    gap = CLOSE * spans[1][-1]
    for _ in range(_HALVINGS if conditions else 0):
        is_open = np.any([np.not_equal(*bounds(x, {T: spans})) for x in conditions], axis=0)
        is_open &= _varies(signal, spans, size, negligible)
        if not is_open.any():
            return np.empty(0)
        if is_open.sum() > _CLUSTER * MOST_JUMPS:
            return None
        spans = _halves(spans[0][is_open], spans[1][is_open])
    sides = {T: np.array([spans[0] - gap, spans[1] + gap])}
    jumps = np.zeros(len(spans[0]), bool)
    for condition in conditions:
        jumps |= np.not_equal(*evaluate(condition, sides))
    # Without the last digits, `t > 0.3` and `t >= 0.1 + 0.2` both jump at 0.3.
    times = np.unique([float(f"{t:.14g}") for t in spans[1][jumps].tolist()])
    return times if len(times) <= MOST_JUMPS else None


def _bisected(spans: Spans, is_long: Callable[[Spans], np.ndarray], most: int) -> Spans | None:
    """The pieces that are left when each long one has been halved, unless they are too many."""
    shortest, count = _SHORTEST * spans[1][-1], 0
    pieces, is_whole = [np.empty((2, 0))], True
    while len(spans[0]):
        split = is_long(spans) & (spans[1] - spans[0] > shortest)
        if not is_whole:
            pieces.append(np.array(spans)[:, ~split])
        if (count := count + split.sum()) > most:
            return None
        spans, is_whole = _halves(spans[0][split], spans[1][split]), False
    starts, ends = np.concatenate(pieces, axis=1)
    return np.sort(starts), np.sort(ends)


def smooth_pieces(signal: sympy.Expr, spans: Spans, negligible: float) -> Pieces | None:
    """Of a signal in t alone, between its jumps. In each, no function in it changes by much."""
    sizes = {part: _Range(0.0) for part in _functions(signal) if not _has_pole(part, spans)}
    size = _Range(0.0)

    def is_long(spans: Spans) -> np.ndarray:
        changes = np.zeros(len(spans[0]), bool)
        for part, own in sizes.items():
            changes |= _varies(part, spans, own, _CHANGE)
        return changes & _varies(signal, spans, size, negligible)

    if (pieces := _bisected(spans, is_long, _MOST_PIECES)) is None:
        return None
    middles = (pieces[0] + pieces[1]) / 2
    return Pieces(*pieces, middles, np.abs(evaluate(signal, {T: middles})))


def edges_of_pulses(expressions: Iterable[sympy.Expr], end: float) -> list[float]:
    """Times between which no signal in t alone hides anything from an ODE solver."""
    spans, edges = (np.zeros(1), np.array([end])), list[float]()
    for signal in (x for part in expressions for x in signals(part) if x.free_symbols == {T}):
        jumps = jump_times(signal, spans, _UNSEEN, kinks=False)
        pieces = smooth_pieces(signal, spans, _UNSEEN) if changes_between_jumps(signal) else None
        edges += [*(() if jumps is None else jumps), *(pieces.starts if pieces else ())]
    return edges


def _functions(signal: sympy.Expr) -> Iterator[sympy.Expr]:
    """The functions and powers of t that are not within a condition."""
    seen, pending = {T, *switches(signal)}, [signal]
    while pending:
        if (part := pending.pop()) not in seen and T in part.free_symbols:
            seen.add(part)
            pending += part.args[1:] if isinstance(part, Where) else operands(part)
            if not (part.is_Add or part.is_Mul or isinstance(part, Shared | Where)):
                yield part


def _has_pole(part: sympy.Expr, spans: Spans) -> bool:
    """As the 1/t of sin(t)/t has. No piece around it is short enough, and none needs to be."""
    for _ in range(round(-math.log2(CLOSE))):
        low, high = bounds(part, {T: spans})
        unbounded = np.flatnonzero(~(np.isfinite(low) & np.isfinite(high)))[:_BOXES]
        if not len(unbounded):
            return False
        spans = _halves(spans[0][unbounded], spans[1][unbounded])
    return True


def moving_pieces(signal: sympy.Expr, box: Box, spans: Spans) -> Pieces | None:
    """Of a signal in t and other symbols. At no point does a pulse come and go around a piece."""
    search, times, magnitudes = _PulseSearch(signal, box), [np.empty(0)], [np.empty(0)]

    def is_long(pieces: Spans) -> np.ndarray:
        # With half a piece more on each side, a pulse on the border of two is within both.
        within, half = np.searchsorted(spans[0], pieces[0], "right") - 1, np.subtract(*pieces) / -2
        first = np.maximum(pieces[0] - half, spans[0][within])
        last = np.minimum(pieces[1] + half, spans[1][within])
        when, magnitude = results = np.full((2, len(first)), np.nan)
        for trim in (0.0, _TRIM):
            left, cut = np.flatnonzero(np.isnan(when)), trim * (last - first)
            for some in (left[start : start + _BOXES] for start in range(0, len(left), _BOXES)):
                results[:, some] = search.hidden((first + cut)[some], (last - cut / 2)[some])
        times.append(when[found := np.isfinite(when)])
        magnitudes.append(magnitude[found])
        return found

    if (pieces := _bisected(spans, is_long, _MOST_MOVING_PIECES)) is None:
        return None
    order = np.argsort(np.concatenate(times))
    return Pieces(*pieces, np.concatenate(times)[order], np.concatenate(magnitudes)[order])


class _PulseSearch:
    """Branch and bound, for a point and a time whose value lies beyond those at two other times."""

    def __init__(self, signal: sympy.Expr, box: Box) -> None:
        self._signal, self._range = signal, _Range()
        self._axes = sorted(signal.free_symbols - {T}, key=str)
        self._box = np.array([box[axis] for axis in self._axes]).T
        self._floors = [x for x in switches(signal) if isinstance(x, Floor)]
        self._dice = np.random.default_rng(0)  # every rank and every restart draws the same

    def hidden(self, first: np.ndarray, last: np.ndarray) -> np.ndarray:
        """For each stretch, the time and the magnitude of a pulse within it, or NaN."""
        found, owners = np.full((2, len(first)), np.nan), np.arange(len(first))
        changed, hidden = np.zeros((2, len(first)))  # counts of points
        centres = np.c_[np.tile(self._box.mean(axis=0), (len(first), 1)), (first + last) / 2]
        radii = np.c_[np.tile(np.ptp(self._box, axis=0), (len(first), 1)), last - first] / 2
        for level in range(round(-math.log2(_SHORTEST))):
            if level == _LATTICE_HALVINGS:
                radii[:, :-1] = 0
            times = np.array([centres[:, -1], first[owners], last[owners]])
            at_centres = dict(zip(self._axes, centres.T, strict=False))
            reach = np.outer([1, 0, 0], radii[:, -1])
            drawn = times + reach * self._dice.uniform(-1, 1, len(owners))  # they follow no period
            values = evaluate(self._signal, at_centres | {T: drawn})
            allowed = _HIDDEN * self._range.widened(values)
            sides = np.stack([centres - radii, centres + radii]).transpose(2, 0, 1)
            box = {axis: (low, high) for axis, (low, high) in zip(self._axes, sides, strict=False)}
            excess = _excess(*bounds(self._signal, box | {T: (times - reach, times + reach)}))
            hits = _excess(values, values) > allowed + CLOSE * np.abs(values[0])
            # Beside what the bounds still promise, a change in a pulse's tail is none.
            np.fmax.at(promised := np.zeros(len(first)), owners, excess)
            with np.errstate(all="ignore"):
                moves = np.ptp(values, axis=0) > np.maximum(_HIDDEN * promised[owners], allowed)
            changed += np.bincount(owners[moves], minlength=len(first))
            hidden += np.bincount(owners[hits], minlength=len(first))
            hits &= (hidden >= _TYPICAL * changed)[owners]
            found[:, owners[hits]] = drawn[0, hits], np.abs(values[0, hits])

            # Across the jump of a floor, the bounds of a remainder are far too wide.
            is_loose = np.zeros(len(owners), bool)
            for floor in self._floors:
                during = times[0] - reach[0], times[0] + reach[0]
                is_loose |= np.not_equal(*bounds(floor, box | {T: during}))
            hopeful = np.flatnonzero(
                (excess > allowed) & (np.isnan(found[0]) & (changed < _ENOUGH))[owners]
            )
            if not len(hopeful):
                break
            kept = hopeful[self._best(owners[hopeful], excess[hopeful], is_loose[hopeful])]
            signs = [(-1, 1) if is_wide else (0,) for is_wide in radii.any(axis=0)]
            corners = np.array(list(itertools.product(*signs)))
            owners, radii = owners[kept].repeat(len(corners)), radii[kept, None] / 2
            centres = (centres[kept, None] + corners * radii).reshape(len(owners), -1)
            radii = radii[:, 0].repeat(len(corners), axis=0)
        return found

    def _best(self, owners: np.ndarray, excess: np.ndarray, is_loose: np.ndarray) -> np.ndarray:
        """A few boxes of each stretch. Among those that promise about as much, chance decides."""
        promise = np.round(np.log2(excess))
        order = np.lexsort((self._dice.random(len(owners)), is_loose, -promise, owners))
        ranks = np.arange(len(owners)) - np.searchsorted(owners, owners)
        return order[ranks < max(_BEAM, _BOXES // int(np.count_nonzero(ranks == 0)) // _BEAM)]


def _excess(low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """How far the first of three intervals may lie above both others, or below both."""
    with np.errstate(all="ignore"):
        return np.maximum(high[0] - low[1:].max(axis=0), high[1:].min(axis=0) - low[0])


def busy_times(
    expression: sympy.Expr, box: Box, start: float, end: float, count: int
) -> np.ndarray:
    """So many times, spread over those at which the expression may be near its largest."""
    spans = np.array([start]), np.array([end])
    while len(spans[0]) < _BOXES and spans[1][0] - spans[0][0] > _SHORTEST * end:
        spans = _halves(*spans)
        sizes = np.abs(bounds(expression, {**box, T: spans})).max(axis=0) + 0 * spans[0]
        is_busy = sizes >= _HIDDEN * sizes[np.isfinite(sizes)].max(initial=0)
        spans = spans[0][is_busy], spans[1][is_busy]
    chosen = (len(spans[0]) * (np.arange(count) + 1 / 2) / count).astype(int)
    return (spans[0][chosen] + spans[1][chosen]) / 2
