"""A given inflow through the boundary."""

from collections.abc import Iterator

import ufl

from ..formulas.symbolic import T
from ..space.boundary import Patch
from ..space.form_context import Fields, FormContext
from .term import Term


def terms_of(context: FormContext) -> Iterator[Term]:
    for name, conditions in context.boundary.items():
        for uses_time in (False, True):  # apart, so that the steady ones are assembled once
            if patches := [x for x in conditions["flux"] if _uses_time(x) == uses_time]:
                yield Flux(context, name, patches)


def _uses_time(patch: Patch) -> bool:
    return T in patch.formula.expression.free_symbols


class Flux(Term):
    uses_fields = False

    def __init__(self, context: FormContext, field: str, patches: list[Patch]) -> None:
        super().__init__(context, field)
        self._patches, self.uses_time = patches, any(map(_uses_time, patches))

    def form(self, field: str, w: Fields, z: ufl.Argument) -> ufl.Form:
        ds = self.context.ds(self._patches)
        inflows = [self.context.on_facets(patch.formula) for patch in self._patches]
        return sum(inflow * z * ds(index) for index, inflow in enumerate(inflows))
