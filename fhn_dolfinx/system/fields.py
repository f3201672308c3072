"""What each field is, and the operators and solvers that this calls for."""

from dataclasses import dataclass
from functools import cached_property

import sympy

from ..case.formula import Formula
from ..case.schema import Case
from ..formulas.symbolic import has_jumps
from ..kernels.batches import Batches
from ..solvers.field_solver import FieldOperator, FieldSolver
from ..space.boundary import Dirichlet, boundary_conditions
from ..space.discretisation import Discretisation
from ..space.tissue import Tissue
from ..space.weak_form import WeakForm


@dataclass(frozen=True)
class Field:
    name: str
    row: int  # in states and loads
    symbol: sympy.Symbol
    rate: Formula
    diffuses: bool
    is_nodal: bool  # its rate is evaluated at the nodes, not by quadrature
    is_stiff: bool  # its own decay goes on the implicit side of the corrector
    dirichlet: Dirichlet
    solver: FieldSolver | None

    @property
    def has_mass(self) -> bool:
        """If not, its equations hold node by node: its M is the identity, and it needs no solve."""
        return self.solver is not None


class FieldMaker:
    def __init__(self, case: Case, space: Discretisation, tissue: Tissue) -> None:
        self._case, self._space, self._tissue = case, space, tissue
        self._equations = tissue.equations
        self._conditions = boundary_conditions(case, tissue)
        self.weak_form = WeakForm(space, tissue, self._conditions)
        self.batches = Batches(space)

    @cached_property
    def _rough(self) -> Batches:
        return Batches(self._space, self.batches)

    @property
    def unit(self) -> float:
        """About the mean size of a cell, and so of the entries of M."""
        return self._rough.unit

    def field(self, row: int, name: str) -> Field:
        case, equations = self._case, self._equations
        rate, symbol = equations.reaction[name], equations.fields[name]
        dirichlet = Dirichlet(self._space, self._tissue, self._conditions[name]["value"])
        is_nodal = self._space.collocated or case.space.reaction == "nodal"
        solver = None
        if self._needs_mass(name) or not (
            is_nodal or (self._is_affine(rate) and not dirichlet.exists)
        ):
            wishes = {} if case.time.reaction == "implicit" else case.solver.petsc
            assert case.solver.tolerance is not None
            operator = self.operator(name, dirichlet)
            solver = FieldSolver(
                operator,
                self.weak_form,
                name,
                case.solver.tolerance,
                wishes,
                steps_vary=case.time.tolerance is not None,
            )
        return Field(
            name,
            row,
            symbol,
            rate,
            diffuses=equations.diffuses(name),
            is_nodal=is_nodal or solver is None,
            is_stiff=case.time.reaction == "diagonal" and symbol in rate.expression.free_symbols,
            dirichlet=dirichlet,
            solver=solver,
        )

    def operator(self, name: str, dirichlet: Dirichlet) -> FieldOperator:
        return FieldOperator(
            self.batches, self._rough, self._tissue, self.weak_form, name, dirichlet
        )

    def _needs_mass(self, name: str) -> bool:
        case, equations = self._case, self._equations
        driven = name in equations.source or any(entry.field == name for entry in case.stimulus)
        options_need_it = case.solver.petsc and not any(map(equations.diffuses, case.fields))
        implicit = case.time.reaction == "implicit"
        return bool(equations.diffuses(name) or driven or implicit or options_need_it)

    def _is_affine(self, rate: Formula) -> bool:
        """Then quadrature gives just M times its values at the nodes."""
        expression, fields = rate.expression, set(self._equations.fields.values())
        if has_jumps(expression) or expression.free_symbols & self._tissue.varying:
            return False
        return not any(expression.diff(field).free_symbols & fields for field in fields)
