"""A given inflow through the boundary."""

from collections.abc import Iterator

import numpy as np
import ufl

from ..errors import InputError
from ..formulas.symbolic import T, Where
from ..space.boundary import Patch
from ..space.form_context import Fields, FormContext
from ..space.patches import Patches
from ..space.remainders import Remainder
from ..space.supports import on_facets
from .term import Term


def terms_of(context: FormContext) -> Iterator[Term]:
    for name, conditions in context.boundary.items():
        for uses_time in (False, True):  # apart, so that the steady ones are assembled once
            if patches := [x for x in conditions["flux"] if _uses_time(x) == uses_time]:
                yield Flux(context, name, patches)


def _uses_time(patch: Patch) -> bool:
    return T in patch.formula.expression.free_symbols


class Flux(Term):
    """The form has the facets on which the flux is smooth. The others are summed up in pieces."""

    uses_fields = False

    def __init__(self, context: FormContext, field: str, patches: list[Patch]) -> None:
        super().__init__(context, field)
        self.uses_time = any(map(_uses_time, patches))
        self._patches = [patch for patch in patches if patch.within is None]
        has_pieces = context.space.domain.dimension > 1
        self._remainders = [self._remainder(patch) for patch in patches if has_pieces]

    def _remainder(self, patch: Patch) -> Remainder:
        context, space = self.context, self.context.space
        patches = Patches(space, context.tissue, on_facets(space, patch.facets, patch.masks))
        inflow, is_all = patch.formula.expression, patch.within is not None
        inflow = Where(patch.within, inflow, 0) if is_all else inflow
        remainder = Remainder(patches, inflow, [(0.0, context.case.time.end)], is_all=is_all)
        remainder.add(load := np.zeros(space.size), 1.0, 0.0)
        if space.comm.allreduce(not np.isfinite(load).all()):
            raise InputError(
                f"{patch.formula.key}: the value is not finite (NaN or infinity) in a part of its "
                "place. Correct it, or guard the formula with where(...)."
            )
        return remainder

    def add_missed(self, out: np.ndarray, scale: float, t: float) -> None:
        for remainder in self._remainders:
            remainder.add(out[self.context.rows[self.fields[0]]], scale, t)

    def form(self, field: str, w: Fields, z: ufl.Argument) -> ufl.Form:
        if not self._patches:
            return self.context.constant(0.0) * z * ufl.ds(self.context.mesh)
        ds = self.context.ds(self._patches)
        inflows = [self.context.on_facets(patch.formula) for patch in self._patches]
        return sum(inflow * z * ds(index) for index, inflow in enumerate(inflows))
