"""A penalty on jumps of ∂w/∂n, which asks weakly for the smoothness of the paper's functions."""

import ufl
from ufl import avg, dot, grad, inner, jump

from ..space.form_context import Fields, FormContext
from .term import Term, Treatment

_SAME_DIFFUSION = 1e-4  # a smaller relative jump is that of an interpolant, not of the tissue


def terms_of(context: FormContext) -> list[Term]:
    diffusing = filter(context.equations.diffuses, context.rows)
    return [GradientPenalty(context, x) for x in diffusing if context.settings.gradient_penalty]


class GradientPenalty(Term):
    """Where the diffusion jumps, so does the gradient: such facets are left out."""

    treatment = Treatment.LINEAR

    def form(self, field: str, w: Fields, z: ufl.Argument) -> ufl.Form:
        context, n = self.context, self.context.normal
        diffusion = context.diffusion(field, on_facets=True)
        step, mean = diffusion("+") - diffusion("-"), avg(diffusion)
        is_smooth = inner(step, step) <= _SAME_DIFFUSION**2 * inner(mean, mean)
        alpha = ufl.conditional(is_smooth, context.constant(context.settings.gradient_penalty), 0)
        gamma = avg(dot(n, diffusion * n))
        h = avg(context.by_cell(context.space.domain.diameters()[:, None]))
        return -alpha * gamma * h * jump(grad(w[field]), n) * jump(grad(z), n) * context.dS
