"""The sources and the stimuli: (s(x, t), z). One term has them all, so that one kernel serves."""

from collections.abc import Sequence

import numpy as np
import sympy
import ufl

from ..case.formula import Formula
from ..case.schema import Part, Place
from ..errors import InputError, located
from ..formulas.symbolic import Equal, T, Where, switches
from ..geometry.places import parts_of
from ..kernels.batches import Batches
from ..kernels.loads import CompiledLoad
from ..space.form_context import Fields, FormContext
from ..space.patches import Patches
from ..space.remainders import Remainder
from .term import Term

_ROUNDING = 1e-9  # of a volume that is summed up from many pieces


def terms_of(context: FormContext) -> list[Term]:
    return [Source(context)] if context.equations.source or context.case.stimulus else []


class Source(Term):
    """A stimulus is its amplitude, times a mask of the collocation points, times a switch."""

    uses_fields = False

    def __init__(self, context: FormContext) -> None:
        case, equations, tissue = context.case, context.equations, context.tissue
        self._patches, self._rates = Patches(context.space, tissue), dict(equations.source)
        self._masks: dict[sympy.Symbol, np.ndarray] = {}
        self._switches = sympy.symbols(f"_switch:{len(case.stimulus)}")
        self._active = context.constant(np.zeros(len(case.stimulus) or 1))
        #: Each with its field, and the index of its stimulus if it has one.
        self._remainders: list[tuple[str, int | None, Remainder]] = []
        for field, source in () if case.model.manufactured else equations.source.items():
            whole = tissue.in_coordinates(source)
            remainder = Remainder(self._patches, whole, [(0.0, case.time.end)])
            self._remainders.append((field, None, remainder))
        for index, stimulus in enumerate(case.stimulus):
            field, amplitude = str(stimulus.field), equations.amplitudes[index]
            mask = sympy.Symbol(f"_mask{index}")
            with located(f"stimulus[{index}].where"):
                place, self._masks[mask] = self._place(context, stimulus.where)
            before = self._rates.get(field, Formula(amplitude.key, sympy.S.Zero))
            pulse = Where(self._switches[index] * mask, amplitude.expression, 0)
            self._rates[field] = Formula(before.key, before.expression + pulse)
            whole = Where(place, tissue.in_coordinates(amplitude), 0)
            spans = [(stimulus.start, stimulus.start + stimulus.duration)]
            if stimulus.period and stimulus.start < case.time.end:
                spans.append((stimulus.start, case.time.end))
            remainder = Remainder(self._patches, whole, spans)
            self._remainders.append((field, index, remainder))
        super().__init__(context, *self._rates)
        self.uses_time = any(T in rate.expression.free_symbols for rate in self._rates.values())
        self.is_on = bool(equations.source)

    def _place(self, context: FormContext, place: Place) -> tuple[sympy.Expr, np.ndarray]:
        """As an expression for `Patches`, and as a mask over the collocation points."""
        space, tissue = context.space, context.tissue
        points = space.domain.just_inside(space.rule.points)
        parts, masks = [], []
        for part in parts_of(place):
            parts.append(Where(tissue.volume(part), 1, 0))
            masks.append(tissue.holds(parts[-1], points))
            if any(isinstance(x, Equal) for x in switches(parts[-1])):
                self._check_volume(context, part, parts[-1], masks[-1])
            elif not (space.comm.allreduce(masks[-1].any()) or self._patches.missed(parts[-1])[1]):
                raise tissue.places.nothing_in(part, "point of the mesh")
        return sympy.Add(*parts), np.logical_or.reduce(masks)

    def _check_volume(
        self, context: FormContext, part: Part, place: sympy.Expr, mask: np.ndarray
    ) -> None:
        """An equation such as x == 5 may hold at a collocation point, and yet have no volume."""
        space = context.space
        sampled = (mask[: len(space.measures)] * space.rule.weights * space.measures).sum()
        sampled, missed = space.comm.allreduce(
            np.array([sampled, self._patches.missed(place)[0].sum()])
        )
        if sampled + missed <= _ROUNDING * sampled:
            raise InputError(
                f'"{part}" selects nothing: it has no volume. For a current I at a point of a '
                'cable, use a short stretch such as "abs(x - 5) < 0.005", with the amplitude I '
                "over its length."
            )

    def form(self, field: str, w: Fields, z: ufl.Argument) -> ufl.Form:
        context = self.context
        symbols = {symbol: context.at_points(mask) for symbol, mask in self._masks.items()}
        symbols |= {symbol: self._active[index] for index, symbol in enumerate(self._switches)}
        return context.in_cells(self._rates[field], symbols) * z * context.dx

    def switch(self, active: Sequence[bool]) -> None:
        self._active.value[: len(active)] = active
        self.is_on = any(active) or bool(self.context.equations.source)

    def add_missed(self, out: np.ndarray, scale: float, t: float) -> None:
        for field, stimulus, remainder in self._remainders:
            if stimulus is None or self._active.value[stimulus]:
                remainder.add(out[self.context.rows[field]], scale, t)

    def kernel(self, batches: Batches) -> CompiledLoad:
        context, switches = self.context, (self._switches, self._active.value)
        rates = {context.rows[field]: rate for field, rate in self._rates.items()}
        return CompiledLoad(batches, context.tissue, rates, masks=self._masks, switches=switches)
