"""The plain solver's four parts, and the faster equal of each."""

import functools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..case.settings import PetscOptions
from ..kernels.batches import Batches
from ..kernels.choice import operator_of
from ..kernels.kinetics import CompiledKinetics
from ..kernels.norms import CompiledNorms
from ..kernels.operators import Operator
from ..model.formula_kinetics import FormulaKinetics
from ..model.kinetics import Kinetics
from ..parallel import largest
from ..solvers.assembled import AssembledSolver
from ..solvers.field_by_field import FieldByField
from ..solvers.fused import FusedSolver, stiffest
from ..solvers.newton_krylov import NewtonKrylovSolver
from ..solvers.solver import CorrectorSolver
from ..space.assembly import assemble_matrix
from ..space.form_context import FormContext
from ..space.metric import Metric
from ..space.norms import Norms
from ..space.unknown import Unknown
from ..terms.assembly import AssembledLoad, slopes_of
from ..terms.mass import Mass
from ..terms.term import Load, Term, Treatment


class Forms:
    """DOLFINx assembles, PETSc solves, and NumPy does the rest."""

    def __init__(self, context: FormContext) -> None:
        self._context, self._space = context, context.space

    def norms(self) -> Norms:
        return Norms(self._space.comm, self._space.owned)

    def kinetics(self, *arguments: Any) -> Kinetics:
        return FormulaKinetics(*arguments)

    def load(self, term: Term) -> Load:
        return AssembledLoad(term)

    def solver(
        self, unknowns: Sequence[Unknown], terms: Sequence[Term], petsc_options: PetscOptions
    ) -> CorrectorSolver:
        return AssembledSolver(unknowns, terms, petsc_options) if unknowns else FieldByField([])


class Kernels(Forms):
    """Whatever has no kernel stays as it is in the plain solver."""

    def __init__(self, context: FormContext) -> None:
        super().__init__(context)
        self.batches = Batches(context.space)

    def norms(self) -> Norms:
        return CompiledNorms(self._space.comm, self._space.owned, self.batches.compiler)

    def kinetics(self, *arguments: Any) -> Kinetics:
        self._kinetics = CompiledKinetics(self.batches.compiler, *arguments)
        return self._kinetics

    def load(self, term: Term) -> Load:
        return term.kernel(self.batches) or super().load(term)

    def solver(
        self, unknowns: Sequence[Unknown], terms: Sequence[Term], petsc_options: PetscOptions
    ) -> CorrectorSolver:
        plain = functools.cache(functools.partial(AssembledSolver, unknowns, terms, petsc_options))
        linear = [term for term in terms if term.treatment is Treatment.LINEAR]
        operators = {term: x for term in linear if (x := term.operator(self.batches))}
        newton = [term for term in terms if term.treatment is Treatment.NEWTON]
        slopes = [slope for term in newton if (slope := term.slope_kernel(self.batches))]
        without_kernel = [term for term in linear if term not in operators]
        masses = [(type(x), x.fields) for x in terms if x.treatment is Treatment.MASS]
        if (  # the kernels have the whole mass of each field, and join no fields in K
            len(slopes) < len(newton)
            or any(len({*term.fields, *term.reads()}) > 1 for term in without_kernel)
            or masses != [(Mass, (unknown.name,)) for unknown in unknowns]
        ):
            return plain()
        others = [term for term in terms if term not in newton]
        monitors = {} if newton else petsc_options
        fields = FieldByField([self._fused(x, others, operators, monitors) for x in unknowns])
        if not newton:
            return fields
        return NewtonKrylovSolver(
            self._space, fields, slopes, self._kinetics.decays, plain, petsc_options
        )

    def _fused(
        self,
        unknown: Unknown,
        terms: Sequence[Term],
        operators: Mapping[Term, Operator],
        monitors: PetscOptions,
    ) -> FusedSolver:
        space, terms = self._space, [term for term in terms if unknown.name in term.fields]
        compiled = next((term for term in terms if term in operators), None)
        if compiled:
            operator = operators[compiled]
        else:
            operator = operator_of(self.batches, Metric(space, self._context.tissue, None))
        assembled, rate = None, operator.rate
        if forms := [x for x in terms if x.treatment is Treatment.LINEAR and x is not compiled]:
            assembled = assemble_matrix(space, slopes_of(forms, [unknown]))
            assembled.scale(-1)
            # They call for a matrix once they rival the mass of a node, as fast diffusion does.
            volume = space.unit * space.rule.weights.sum() * space.domain.global_cells
            mass = volume / space.global_size
            rate = max(rate, largest(space.comm, np.abs(assembled.getDiagonal().array_r), 0) / mass)
        largest_c = stiffest(space, self._context.settings) / rate if rate else math.inf
        plain = functools.cache(functools.partial(AssembledSolver, [unknown], terms, monitors))
        operator = operator.restricted(None, unknown.fixed)
        return FusedSolver(unknown, operator, monitors, assembled, largest_c, plain)


BACKENDS = {"forms": Forms, "kernels": Kernels}
