"""What the UFL forms of one case are made of: its measures, its coefficients and its fields."""

from collections.abc import Iterator, Mapping, Sequence

import basix
import basix.ufl
import dolfinx
import numpy as np
import sympy
import ufl
from dolfinx.fem import Constant, Function
from ufl.core.expr import Expr

from ..case.formula import Formula
from ..case.schema import Case
from ..case.settings import Settings
from ..formulas.symbolic import COORDINATES, T
from .boundary import Patch, boundary_conditions
from .coefficients import Coefficients
from .diffusivity import Diffusivity
from .discretisation import Discretisation
from .expressions import to_ufl
from .tissue import Tissue

type Symbols = Mapping[sympy.Symbol, Expr]


class Fields(Mapping[str, Function]):
    """A function for each field. It takes no memory until a form asks for it."""

    def __init__(self, spaces: Mapping[str, dolfinx.fem.FunctionSpace]) -> None:
        self._spaces = spaces
        self.in_use: dict[str, Function] = {}

    def __getitem__(self, name: str) -> Function:
        if name not in self.in_use:
            self.in_use[name] = Function(self._spaces[name], name=name)
        return self.in_use[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._spaces)

    def __len__(self) -> int:
        return len(self._spaces)


class FormContext:
    """Forms depend on the fields `w` and on `t`, which `evaluate_at` sets. It is all collective."""

    def __init__(
        self, case: Case, settings: Settings, space: Discretisation, tissue: Tissue
    ) -> None:
        self.case, self.settings, self.space, self.tissue = case, settings, space, tissue
        self.equations, self.mesh = tissue.equations, space.domain.mesh
        self.boundary = boundary_conditions(case, space, tissue)
        self.rows = {name: row for row, name in enumerate(case.fields)}
        # DOLFINx tells the blocks of a matrix apart by their spaces.
        self.spaces = {name: space.function_space.clone() for name in case.fields}
        self.w, self.t = Fields(self.spaces), self.constant(0.0)
        rule = {"quadrature_points": space.rule.points, "quadrature_weights": space.rule.weights}
        #: The collocation rule, in the cells and on the facets between them.
        self.dx = ufl.Measure("dx", self.mesh, metadata={"quadrature_rule": "custom", **rule})
        self._facet_rule = space.rule.facet_metadata if space.domain.dimension > 1 else None
        self.dS = ufl.Measure("dS", self.mesh, metadata=self._facet_rule)
        self.normal = ufl.FacetNormal(self.mesh)

    def evaluate_at(self, t: float, state: np.ndarray | None) -> None:
        self.t.value = t
        if state is not None:
            for name, function in self.w.in_use.items():
                function.x.array[:] = state[self.rows[name]]

    def constant(self, value: float | np.ndarray) -> Constant:
        """Unlike a number in a form, it can change without a new compilation."""
        return Constant(self.mesh, value)

    def ds(self, patches: Sequence[Patch]) -> ufl.Measure:
        """On the outer facets of each patch, which is called by its index."""
        domain = self.space.domain
        facets = (domain.facets[patch.facets & domain.exterior] for patch in patches)
        parts = [(index, own.astype(np.int32).ravel()) for index, own in enumerate(facets)]
        return ufl.Measure("ds", self.mesh, subdomain_data=parts, metadata=self._facet_rule)

    def in_cells(self, formula: Formula, more: Symbols | None = None) -> Expr:
        """For `dx`. `more` gives the symbols that are not the case's."""
        coefficients, points = Coefficients(self.tissue), self.space.rule.points
        expression = coefficients.apply(formula)
        tabulated = {
            symbol: self.at_points(self.tissue.sample(part, points))
            for symbol, part in coefficients.formulas.items()
        }
        return self._expression(expression, {**tabulated, **(more or {})})

    def on_facets(self, formula: Formula) -> Expr:
        """For `ds`, of a patch. Data are interpolated through nodes that lie on the facets too."""
        variant = basix.LagrangeVariant.gll_warped
        element = basix.ufl.element("DG", self.space.domain.shape, self.space.degree, variant)
        points = element.basix_element.points
        data = {
            symbol: self._function(
                element, self.tissue.sample(Formula(str(symbol), symbol), points)
            )
            for symbol in self.tissue.data
            if symbol in formula.expression.free_symbols
        }
        return self._expression(formula.expression, data)

    def _expression(self, expression: sympy.Expr, known: Symbols) -> Expr:
        domain, constants = self.space.domain, self.tissue.constants

        def meaning(symbol: sympy.Symbol) -> Expr:
            if symbol in known or symbol == T:
                return known.get(symbol, self.t)
            if symbol in COORDINATES[: domain.ambient_dimension]:
                return ufl.SpatialCoordinate(self.mesh)[COORDINATES.index(symbol)]
            if symbol in COORDINATES:
                return self.constant(domain.offset[COORDINATES.index(symbol)])
            return self.constant(constants[symbol]) if symbol in constants else self.w[symbol.name]

        return to_ufl(expression, meaning, self.mesh)

    def diffusion(self, field: str, *, on_facets: bool = False) -> Expr:
        """A scalar γ, or a tensor D."""
        domain, diffusivity = self.space.domain, Diffusivity(self.tissue, field)
        if (gamma := diffusivity.uniform) is not None:
            return self.constant(gamma)
        size = domain.ambient_dimension

        def tensors(points: np.ndarray) -> np.ndarray:
            return self.tissue.tabulate(
                lambda cells: diffusivity.tensor(points, cells)[..., :size, :size],
                (len(points), size, size),
            )

        if diffusivity.is_cellwise:
            return self.by_cell(tensors(domain.centre))
        if not on_facets:
            return self.at_points(tensors(self.space.rule.points))
        # The nodes lie inside the cell, so that a jump along a facet is kept.
        variant = basix.LagrangeVariant.gl_centroid
        element = basix.ufl.element(
            "DG", domain.shape, self.space.degree, variant, shape=(size, size)
        )
        return self._function(element, tensors(element.basix_element.points))

    def at_points(self, values: np.ndarray) -> Function:
        """For `dx`, from values at the collocation points: (cells, points, …)."""
        rule, cell = self.space.rule, self.space.domain.shape
        element = basix.ufl.quadrature_element(
            cell, values.shape[2:], points=rule.points, weights=rule.weights
        )
        return self._function(element, values)

    def by_cell(self, values: np.ndarray) -> Function:
        """From one value for each cell: (cells, 1, …)."""
        element = basix.ufl.element(
            "DG", self.space.domain.shape, 0, shape=values.shape[2:] or None
        )
        return self._function(element, values)

    def _function(self, element: ufl.AbstractFiniteElement, values: np.ndarray) -> Function:
        function = Function(dolfinx.fem.functionspace(self.mesh, element))
        dofs = function.function_space.dofmap.list.reshape(values.shape[:2])
        function.x.array.reshape(dofs.size, *values.shape[2:])[dofs] = values
        return function
