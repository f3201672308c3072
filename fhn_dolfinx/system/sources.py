"""The source load S(t): sources, stimuli and inflows through the boundary."""

import functools
import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import sympy

from ..case.formula import Formula
from ..case.schema import Case, Place
from ..errors import located
from ..formulas.sharing import Shared, operands, substituted
from ..formulas.symbolic import T, Where, evaluate
from ..geometry.places import parts_of
from ..kernels.batches import Batches
from ..kernels.loads import Load
from ..space.assembly import FormLoad
from ..space.patches import Patches
from ..space.tissue import Tissue
from ..space.weak_form import WeakForm

_MOST_PRODUCTS, _MOST_TERMS = 32, 256
_TIMES = 7  # at which a moving shape is tried
_MISSED_IN_MOTION = 0.01  # following it costs a search in every step, so less than this is let go

type Products = list[tuple[sympy.Expr, sympy.Expr]]  # each of a factor in t and one in space


@dataclass(frozen=True)
class _Remainder:
    """What the collocation rule misses of one term, while its stimulus is on."""

    row: int
    stimulus: int | None
    in_time: sympy.Expr
    load: np.ndarray | None  # None if the shape moves: then `in_time` is the whole term


class Sources:
    def __init__(self, case: Case, batches: Batches, tissue: Tissue, weak_form: WeakForm) -> None:
        self._space, self._tissue = batches.space, tissue
        names, equations = list(case.fields), tissue.equations
        self._patches = Patches(batches.space, tissue)
        self._remainders: list[_Remainder] = []
        self._active: Sequence[bool] = [False] * len(case.stimulus)
        self._always_on = bool(equations.source)

        rates = {names.index(name): formula for name, formula in equations.source.items()}
        for row, formula in () if case.model.manufactured else rates.items():
            self._mend(row, None, tissue.in_coordinates(formula), 0.0, case.time.end)
        masks, switches = {}, []
        for index, stimulus in enumerate(case.stimulus):
            row, amplitude = names.index(str(stimulus.field)), equations.amplitudes[index]
            mask, switch = sympy.symbols(f"_mask{index} _switch{index}")
            with located(f"stimulus[{index}].where"):
                place, masks[mask] = self._place(stimulus.where)
            switches.append(switch)
            before = rates.get(row, Formula(amplitude.key, sympy.S.Zero))
            pulse = Where(switch * mask, amplitude.expression, 0)
            rates[row] = Formula(before.key, before.expression + pulse)
            whole = Where(place, tissue.in_coordinates(amplitude), 0)
            self._mend(row, index, whole, stimulus.start, stimulus.duration)
        self._load = Load(batches, tissue, rates, masks=masks, switches=switches) if rates else None
        self._fluxes = [
            (row, FormLoad(batches.space, form, None if steady else weak_form.time))
            for row, name in enumerate(names)
            for steady in (True, False)
            if (form := weak_form.flux(name, steady=steady)) is not None
        ]
        self._shape = len(names), batches.space.size
        self._rows = sorted({*rates, *(row for row, _ in self._fluxes)})
        #: Whether the load changes only when a stimulus is switched.
        self.is_steady = not any(T in formula.expression.free_symbols for formula in rates.values())
        self.is_steady &= all(weak_form.flux(name, steady=False) is None for name in names)
        self._steady: dict[int, np.ndarray] | None = None

    def _place(self, place: Place) -> tuple[sympy.Expr, np.ndarray]:
        """As an expression for `Patches`, and as a mask over the collocation points."""
        space, tissue = self._space, self._tissue
        points = space.domain.just_inside(space.rule.points)
        parts, masks = [], []
        for part in parts_of(place):
            parts.append(Where(tissue.volume(part), 1, 0))
            masks.append(tissue.holds(parts[-1], points))
            if not space.comm.allreduce(masks[-1].any()) and not self._patches.missed(parts[-1])[1]:
                raise tissue.places.nothing_in(part, "point of the mesh")
        return sympy.Add(*parts), np.logical_or.reduce(masks)

    def _mend(
        self, row: int, stimulus: int | None, formula: sympy.Expr, start: float, duration: float
    ) -> None:
        products = _separated(formula)
        for in_time, in_space in products or ():
            load, _ = self._patches.missed(in_space)
            if load.any():
                self._remainders.append(_Remainder(row, stimulus, in_time, load))
        times = start + duration * (np.arange(_TIMES) + 0.5) / _TIMES if products is None else ()
        if any(self._patches.missed(_at(formula, t))[1] > _MISSED_IN_MOTION for t in times):
            self._remainders.append(_Remainder(row, stimulus, formula, None))

    @property
    def is_stimulating(self) -> bool:
        return any(self._active)

    def switch(self, active: Sequence[bool]) -> None:
        self._active, self._steady = active, None
        if self._load:
            self._load.switch(active)

    def steady_rows(self) -> dict[int, np.ndarray]:
        """Of the load, if it `is_steady`."""
        if self._steady is None:
            self._steady = {}
            if self._always_on or self.is_stimulating or self._fluxes:
                self._integrate(load := np.zeros(self._shape), 1.0, 0.0)
                self._steady = {row: load[row].copy() for row in self._rows}
        return self._steady

    def add(self, load: np.ndarray, scale: float, t: float) -> None:
        if not self.is_steady:
            self._integrate(load, scale, t)
            return
        for row, values in self.steady_rows().items():
            load[row] += scale * values

    def _integrate(self, load: np.ndarray, scale: float, t: float) -> None:
        if self._load and (self._always_on or self.is_stimulating):
            self._load.add(load, scale, t)
        for part in self._remainders:
            if part.stimulus is not None and not self._active[part.stimulus]:
                continue
            if part.load is None:
                load[part.row] += scale * self._patches.missed(_at(part.in_time, t))[0]
            else:
                load[part.row] += scale * evaluate(part.in_time, {T: t}) * part.load
        for row, flux in self._fluxes:
            flux.add(load[row], scale, t)


def _at(expression: sympy.Expr, t: float) -> sympy.Expr:
    return substituted(expression, {T: sympy.Float(t, 17)})


@functools.lru_cache(maxsize=2**10)
def _separated(expression: sympy.Expr) -> Products | None:
    """The expression as a sum of products, or None if it is none."""
    symbols = expression.free_symbols
    if T not in symbols:
        return [(sympy.S.One, expression)] if expression != 0 else []
    if symbols == {T}:
        return [(expression, sympy.S.One)]
    parts = [part for part in map(_separated, operands(expression)) if part is not None]
    if len(parts) < len(operands(expression)) or sum(map(len, parts)) > _MOST_TERMS:
        return None
    if expression.is_Add or isinstance(expression, Shared):
        return list(itertools.chain(*parts))
    if expression.is_Mul and np.prod(list(map(len, parts))) <= _MOST_PRODUCTS:
        pairs = (zip(*choice, strict=True) for choice in itertools.product(*parts))
        return [(sympy.Mul(*in_time), sympy.Mul(*in_space)) for in_time, in_space in pairs]
    if isinstance(expression, Where) and len(parts[0]) == 1:
        [(now, here)], first, second = parts
        chosen = [*first, *((-in_time, in_space) for in_time, in_space in second)]
        return second + [(Where(now, g, 0), Where(here, s, 0)) for g, s in chosen]
    return None
