"""What a case's formulas do in time: where steps must end, and how long they may be."""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import sympy

from ..case.formula import Formula
from ..errors import InputError, warn
from ..formulas import pulses
from ..formulas.pulses import Box, Pieces, Spans
from ..formulas.sharing import substituted
from ..formulas.symbolic import T
from ..space.form_context import FormContext
from ..space.patches import ranges_of
from .grids import Segment, pulses_of, segments

# A signal is let go while it changes by less than a share of its size. The first share that leaves
# few enough jumps and pieces is taken: the second lets go of the stairs of floor(1e6*t).
_NEGLIGIBLE_AT_JUMPS, _NEGLIGIBLE_IF_SMOOTH = (0.0, 1e-3), (1e-8, 1e-3)
# A fixed step of so many pieces is once or twice the w of exp(−(t/w)²). At twice, the sum over
# the levels misses the pulse's amount by up to 17 %.
_PIECES_IN_FIXED_STEP = 4


class _Signal(NamedTuple):
    """One of `pulses.signals`, which acts during a stimulus or always."""

    expression: sympy.Expr
    stimulus: int | None
    box: tuple[tuple[sympy.Symbol, tuple[float, float]], ...]


class Timeline:
    """Making it is collective. It is the same on every rank."""

    def __init__(self, context: FormContext) -> None:
        self._case, self._settings = context.case, context.settings
        #: Whether a function has both t and a field within it, so that only a run shows its pulses.
        self.follows_fields = False
        self._keys = dict(self._signals(context))
        self._jumps: list[float] = []
        self._has_conditions = False
        for signal in [x for x in self._keys if not x.box]:
            self._find_jumps(signal)
        self._pieces: list[tuple[str, Pieces]] = []
        whole = list(self.segments()) if self._keys else []
        for signal in self._keys:
            own = [x for x in whole if signal.stimulus is None or x.active[signal.stimulus]]
            if own and pulses.changes_between_jumps(signal.expression):
                starts, ends = np.array([[x.inside(x.start), x.inside(x.end)] for x in own]).T
                self._find_pieces(signal, (starts, ends))
        self._borders, self._lengths = _shortest([pieces for _, pieces in self._pieces])

    def _signals(self, context: FormContext) -> Iterator[tuple[_Signal, str]]:
        """Each with its key. Fields within a function are taken at the preset's rest."""
        equations = context.equations
        rest = zip(equations.fields.values(), equations.rest_guess(), strict=True)
        at_rest = {field: sympy.Float(value, 17) for field, value in rest}
        for formula, stimulus, facets in _formulas(context):
            box = ranges_of(context.tissue, formula.expression, facets)
            fixed = {x: sympy.Float(low, 17) for x, (low, high) in box.items() if low == high}
            for part in pulses.signals(substituted(formula.expression, fixed)):
                self.follows_fields |= bool(part.free_symbols & at_rest.keys())
                for signal in pulses.signals(substituted(part, at_rest)):
                    others = sorted(signal.free_symbols - {T}, key=str)
                    yield _Signal(signal, stimulus, tuple((x, box[x]) for x in others)), formula.key

    def _find_jumps(self, signal: _Signal) -> None:
        end, kinks = self._case.time.end, bool(self._settings.tolerance)
        starts, ends = np.array([0.0]), np.array([end])
        if signal.stimulus is not None:
            stimulus = self._case.stimulus[signal.stimulus]
            starts = np.array([t for t in pulses_of(stimulus, end) if t < end])
            ends = np.minimum(starts + stimulus.duration, end)
        if not (len(starts) and pulses.conditions_in_time(signal.expression, kinks=kinks)):
            return
        self._has_conditions = True
        times = self._first_found(
            signal,
            lambda share: pulses.jump_times(signal.expression, (starts, ends), share, kinks=kinks),
            _NEGLIGIBLE_AT_JUMPS,
            f"it jumps more than {pulses.MOST_JUMPS:,} times",
        )
        self._jumps += [] if times is None else times.tolist()

    def _find_pieces(self, signal: _Signal, spans: Spans) -> None:
        box: Box = dict(signal.box)

        def search(share: float) -> Pieces | None:
            if box:
                return pulses.moving_pieces(signal.expression, box, spans)
            return pulses.smooth_pieces(signal.expression, spans, share)

        shares = _NEGLIGIBLE_IF_SMOOTH[: 1 if box else None]
        pieces = self._first_found(signal, search, shares, "it changes too often")
        if pieces and len(pieces.starts):
            self._pieces.append((self._keys[signal], pieces))

    def _first_found[R](
        self,
        signal: _Signal,
        search: Callable[[float], R | None],
        shares: tuple[float, ...],
        fault: str,
    ) -> R | None:
        for share in shares:
            if (found := search(share)) is not None:
                return found
        message = f"{self._keys[signal]}: {fault} for the steps to follow it."
        if self._settings.tolerance and not self._settings.max_step:
            raise InputError(
                f"{message} Use its mean over time, or shorten the run. With time.step or "
                "time.max_step, it is taken as the steps find it."
            )
        warn(f"{message} They may pass over its pulses. Use its mean over time, or a shorter run.")
        return None

    def segments(self) -> Iterator[Segment]:
        jumps = self._jumps if self._has_conditions else None
        return segments(self._case.stimulus, self._case.time.end, jumps)

    def longest_step(self, t: float, size: float) -> float:
        """From `t`, and of this size at most. It is no longer than any piece that it enters."""
        if not len(self._lengths):
            return size
        first, last = np.searchsorted(self._borders, [t, t + size], "right")
        entered = slice(first - 1, last)
        return float(
            np.maximum(self._lengths[entered], self._borders[entered] - t).min(initial=size)
        )

    def crests(self, start: float, end: float) -> list[float]:
        """For each signal that changes between these times, one at which it is large."""
        times = set()
        for _, pieces in self._pieces:
            within = slice(*np.searchsorted(pieces.times, [start, end]))
            if len(magnitudes := np.nan_to_num(pieces.magnitudes[within], posinf=0)):
                times.add(float(pieces.times[within][magnitudes.argmax()]))
        return sorted(times)

    def check_fixed_steps(self, longest_in: Callable[[Segment], float]) -> None:
        """Warn of each formula that could do something between two levels."""
        whole = list(self.segments()) if self._pieces else []
        ends, steps = [x.end for x in whole], np.array([longest_in(x) for x in whole])
        for key, pieces in self._pieces:
            allowed = _PIECES_IN_FIXED_STEP * (pieces.ends - pieces.starts)
            is_missed = allowed < steps[np.searchsorted(ends, pieces.starts, "right")]
            if is_missed.any():
                worst = np.where(is_missed, allowed, np.inf).argmin()
                warn(
                    f"{key}: near t = {pieces.starts[worst]:.6g} it changes faster than the steps "
                    f"can follow. Take steps below {allowed[worst] / _PIECES_IN_FIXED_STEP:.1g}, "
                    "or let time.tolerance choose them."
                )


def _formulas(context: FormContext) -> Iterator[tuple[Formula, int | None, np.ndarray | None]]:
    """Those in t, once for each region's parameters; with their stimulus, or their facets."""
    equations, tissue, comm = context.equations, context.tissue, context.space.comm
    if not equations.forced_in_time():
        return
    always = [(x, None) for x in (*equations.reaction.values(), *equations.source.values())]
    for formula, stimulus in [*always, *((x, i) for i, x in enumerate(equations.amplitudes))]:
        if T in formula.expression.free_symbols:
            regions = np.array(equations.regions_that_change(formula), int)
            kinds: set[tuple[bool, ...]] = {()}
            if len(regions):
                within = np.unique([tissue.region_cells[x] for x in regions], axis=1).T
                kinds = set().union(*comm.allgather(set(map(tuple, within.tolist()))))
            for kind in sorted(kinds):
                own = regions[list(kind)] if kind else ()
                yield equations.expanded(formula, own), stimulus, None
    for conditions in context.boundary.values():
        for patch in (*conditions["value"], *conditions["flux"]):
            if T in patch.formula.expression.free_symbols:
                yield patch.formula, None, patch.facets


def _shortest(all_pieces: list[Pieces]) -> tuple[np.ndarray, np.ndarray]:
    """Sorted times; and from each to the next, the length of the shortest piece there."""
    if not all_pieces:
        return np.empty(0), np.empty(0)
    borders = np.unique(np.concatenate([[0.0], *(np.r_[x.starts, x.ends] for x in all_pieces)]))
    lengths = np.full(len(borders), math.inf)
    for starts, ends, *_ in all_pieces:
        index = np.searchsorted(starts, borders, "right") - 1
        is_within = (index >= 0) & (borders < ends[index])
        lengths = np.minimum(lengths, np.where(is_within, (ends - starts)[index], math.inf))
    return borders, lengths
