"""The loss through a boundary on which (D grad w)·n = −(n·D n) β w."""

import ufl

from ..space.form_context import Fields, FormContext
from .term import Term, Treatment


def terms_of(context: FormContext) -> list[Term]:
    diffusing = filter(context.equations.diffuses, context.rows)
    return [Robin(context, name) for name in diffusing if context.boundary[name]["robin"]]


class Robin(Term):
    treatment = Treatment.LINEAR

    def form(self, field: str, w: Fields, z: ufl.Argument) -> ufl.Form:
        context, patches = self.context, self.context.boundary[field]["robin"]
        n, ds = context.normal, context.ds(patches)
        gamma = ufl.dot(n, context.diffusion(field, on_facets=True) * n)
        betas = [context.on_facets(patch.formula) for patch in patches]
        return sum(-gamma * beta * w[field] * z * ds(index) for index, beta in enumerate(betas))
