"""The mass term (w, z), in the collocation rule's inner product. Its time derivative is M w′."""

import ufl

from ..space.form_context import Fields
from .term import Term, Treatment


class Mass(Term):
    treatment = Treatment.MASS

    def form(self, field: str, w: Fields, z: ufl.Argument) -> ufl.Form:
        return w[field] * z * self.context.dx
