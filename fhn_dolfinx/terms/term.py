"""The interface of a term: one part of the weak form  M w′ = Σ terms,  tested against z."""

import abc
import enum
from collections.abc import Sequence
from typing import Protocol

import numpy as np
import ufl

from ..kernels.batches import Batches
from ..kernels.loads import CompiledLoad
from ..kernels.operators import Operator
from ..space.form_context import Fields, FormContext


class Treatment(enum.Enum):
    """What the corrector does with a term. Each keeps the order of the scheme."""

    MASS = "its slope is M, on the left side"
    LINEAR = "it is −K w, with a K that never changes and is part of the matrix"
    NEWTON = "it is linearised at the extrapolated state, and its slope J is part of the matrix"
    EXPLICIT = "it is evaluated at the extrapolated state"


class Load(Protocol):
    def add(self, out: np.ndarray, scale: float, t: float, state: np.ndarray | None, /) -> None:
        """out += scale × the vector of a term, with contributions left in the ghosts."""


class Term(abc.ABC):
    """Only `form` must be written. All methods are collective."""

    treatment = Treatment.EXPLICIT
    #: A term that uses neither t nor the fields is assembled once between two switches.
    uses_time = uses_fields = True
    #: While this is false, the term is 0 and is skipped.
    is_on = True

    def __init__(self, context: FormContext, *fields: str) -> None:
        """It is part of the equations of these fields."""
        self.context, self.fields = context, fields

    @abc.abstractmethod
    def form(self, field: str, w: Fields, z: ufl.Argument) -> ufl.Form:
        """In the equation of one of its fields. The time is `context.t`."""

    def slope(
        self, field: str, other: str, w: Fields, z: ufl.Argument, trial: ufl.Argument
    ) -> ufl.Form | None:
        """The derivative of that form by another field, or None if it is 0."""
        form = self.form(field, w, z)
        is_used = w.in_use.get(other) in set(form.coefficients())
        return ufl.derivative(form, w[other], trial) if is_used else None

    def reads(self) -> set[str]:
        """The fields on which its forms depend."""
        w, spaces = self.context.w, self.context.spaces
        forms = [self.form(field, w, ufl.TestFunction(spaces[field])) for field in self.fields]
        used = {function for form in forms for function in form.coefficients()}
        return {name for name, function in w.in_use.items() if function in used}

    def cell_rates(self) -> np.ndarray | None:
        """How fast it carries a change across each owned cell: γ/h² for diffusion."""
        return None

    def switch(self, active: Sequence[bool]) -> None:  # noqa: B027
        """These stimuli are on from now."""

    def add_missed(self, out: np.ndarray, scale: float, t: float) -> None:  # noqa: B027
        """Add to the term's load what the collocation rule misses of its integral."""

    # The faster equals of the form. Where one is None, DOLFINx assembles the form.

    def kernel(self, batches: Batches) -> Load | None:
        return None

    def slope_kernel(self, batches: Batches) -> CompiledLoad | None:
        """For Newton's step: J times a direction, which follows the state in a call."""
        return None

    def operator(self, batches: Batches) -> Operator | None:
        """For a linear term of one field: M and K, on all cells or in a window."""
        return None
