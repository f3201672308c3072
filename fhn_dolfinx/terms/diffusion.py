"""Diffusion: div(D grad w), with a scalar γ or a tensor for D."""

from functools import cached_property

import numpy as np
import ufl
from ufl import dot, grad

from ..kernels.batches import Batches
from ..kernels.choice import operator_of
from ..kernels.operators import Operator
from ..space.form_context import Fields, FormContext
from ..space.metric import Metric
from .term import Term, Treatment


def terms_of(context: FormContext) -> list[Term]:
    return [Diffusion(context, name) for name in context.rows if context.equations.diffuses(name)]


class Diffusion(Term):
    treatment = Treatment.LINEAR
    _rates: np.ndarray | None = None

    def form(self, field: str, w: Fields, z: ufl.Argument) -> ufl.Form:
        return -dot(self._diffusion * grad(w[field]), grad(z)) * self.context.dx

    @cached_property
    def _diffusion(self) -> ufl.Coefficient:
        return self.context.diffusion(*self.fields)

    def reads(self) -> set[str]:
        """Without making the form, whose tensor the kernels do not need."""
        return {*self.fields}

    def cell_rates(self) -> np.ndarray:
        return self._metric().rates if self._rates is None else self._rates

    def _metric(self) -> Metric:
        """It is large, so only its rates are kept."""
        metric = Metric(self.context.space, self.context.tissue, *self.fields)
        self._rates = metric.rates
        return metric

    def operator(self, batches: Batches) -> Operator:
        return operator_of(batches, self._metric())
