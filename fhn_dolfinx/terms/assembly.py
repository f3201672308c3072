"""The vectors and the matrices of terms, as DOLFINx assembles them from their forms."""

from collections.abc import Sequence

import dolfinx
import numpy as np
import ufl

from ..space.assembly import Blocks
from ..space.unknown import Unknown
from .term import Term


class AssembledLoad:
    def __init__(self, term: Term) -> None:
        self._context = context = term.context
        self._uses_fields = term.uses_fields
        self._forms = {
            context.rows[field]: context.space.compiled(
                term.form(field, context.w, ufl.TestFunction(context.spaces[field]))
            )
            for field in term.fields
        }

    def add(self, out: np.ndarray, scale: float, t: float, state: np.ndarray | None) -> None:
        self._context.evaluate_at(t, state if self._uses_fields else None)
        for row, form in self._forms.items():
            dolfinx.fem.assemble_vector(vector := np.zeros_like(out[row]), form)
            out[row] += scale * vector


def slopes_of(terms: Sequence[Term], unknowns: Sequence[Unknown]) -> Blocks:
    """The derivative of the terms' sum, with a row and a column of blocks for each unknown."""

    def block(row: Unknown, column: Unknown) -> ufl.Form | None:
        z, trial = ufl.TestFunction(row.space), ufl.TrialFunction(column.space)
        own = [term for term in terms if row.name in term.fields]
        slopes = [term.slope(row.name, column.name, term.context.w, z, trial) for term in own]
        if forms := [slope for slope in slopes if slope is not None]:
            return sum(forms[1:], forms[0])
        # DOLFINx takes the size of a row of blocks from one of its forms.
        return ufl.ZeroBaseForm((z, trial)) if row is column else None

    return [[block(row, column) for column in unknowns] for row in unknowns]
