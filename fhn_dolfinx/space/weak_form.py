"""The forms of `forms.py`, with one case's measures and coefficients put in."""

import functools
import operator
from collections.abc import Iterable

import basix
import basix.ufl
import dolfinx
import numpy as np
import sympy
import ufl
from ufl.core.expr import Expr

from ..case.formula import Formula
from ..formulas.symbolic import COORDINATES, T
from . import forms
from .boundary import Conditions, Patch
from .diffusivity import Diffusivity
from .discretisation import Discretisation
from .tissue import Tissue


def _total(parts: Iterable[ufl.Form]) -> ufl.Form | None:
    listed = list(parts)
    return functools.reduce(operator.add, listed) if listed else None


class WeakForm:
    """`time` and `state` are the arguments of the loads. All methods are collective."""

    def __init__(
        self, space: Discretisation, tissue: Tissue, boundary: dict[str, Conditions]
    ) -> None:
        self._space, self._tissue, self._boundary = space, tissue, boundary
        self._domain, self._mesh = space.domain, space.domain.mesh
        self._w = ufl.TrialFunction(space.function_space)
        self._z = ufl.TestFunction(space.function_space)
        rule = {"quadrature_points": space.rule.points, "quadrature_weights": space.rule.weights}
        self._dx = ufl.Measure("dx", self._mesh, metadata={"quadrature_rule": "custom", **rule})
        self._facet_rule = space.rule.facet_metadata if self._domain.dimension > 1 else None
        self._normal = ufl.FacetNormal(self._mesh)
        self._parameters: dict[sympy.Symbol, Expr] = {}
        self.time = dolfinx.fem.Constant(self._mesh, 0.0)

    @functools.cached_property
    def state(self) -> dict[sympy.Symbol, dolfinx.fem.Function]:
        symbols = self._tissue.equations.fields.values()
        return {symbol: dolfinx.fem.Function(self._space.function_space) for symbol in symbols}

    def mass(self) -> ufl.Form:
        return forms.mass(self._w, self._z, self._dx)

    def stiffness(self, field: str) -> ufl.Form:
        """The part of K inside the cells."""
        return forms.stiffness(self._w, self._z, self._diffusion(field, on_facets=False), self._dx)

    def facet_terms(self, field: str) -> ufl.Form | None:
        """The rest of K: the Robin term and the gradient penalty."""
        patches, penalty = self._boundary[field]["robin"], self._space.gradient_penalty
        if not (self._tissue.equations.diffuses(field) and (patches or penalty)):
            return None
        w, z, n = self._w, self._z, self._normal
        diffusion, ds = self._diffusion(field, on_facets=True), self._ds(patches)
        parts = [
            forms.robin(w, z, diffusion, self._on_facets(patch), n, ds(index))
            for index, patch in enumerate(patches)
        ]
        if penalty:
            alpha = dolfinx.fem.Constant(self._mesh, penalty)
            h = self._function(self._broken(0), self._domain.diameters()[:, None])
            dS = ufl.Measure("dS", self._mesh, metadata=self._facet_rule)
            parts.append(forms.gradient_penalty(w, z, diffusion, alpha, h, n, dS))
        return _total(parts)

    def flux(self, field: str, *, steady: bool) -> ufl.Form | None:
        """The inflows that do not depend on time, or those that do."""
        patches = self._boundary[field]["flux"]
        patches = [p for p in patches if (T not in p.formula.expression.free_symbols) == steady]
        ds = self._ds(patches)
        return _total(
            forms.flux(self._z, self._on_facets(patch), ds(index))
            for index, patch in enumerate(patches)
        )

    def load(self, rate: sympy.Expr) -> ufl.Form:
        return forms.load(self._z, self.expression(rate), self._dx)

    def linearised_reaction(self, slope: sympy.Expr) -> ufl.Form:
        return forms.linearised_reaction(self._w, self._z, self.expression(slope), self._dx)

    def expression(self, expression: sympy.Expr) -> Expr:
        return forms.to_ufl(expression, self._symbol, self._mesh)

    def _on_facets(self, patch: Patch) -> Expr:
        """Data are interpolated in each cell, through nodes that lie on its facets too."""
        variant = basix.LagrangeVariant.gll_warped
        element = basix.ufl.element("DG", self._domain.shape, self._space.degree, variant)
        needed, points = patch.formula.expression.free_symbols, element.basix_element.points
        data = {
            symbol: self._function(
                element, self._tissue.sample(Formula(symbol.name, symbol), points)
            )
            for symbol in self._tissue.data
            if symbol in needed
        }
        return forms.to_ufl(
            patch.formula.expression,
            lambda s: data[s] if s in data else self._symbol(s),
            self._mesh,
        )

    def _symbol(self, symbol: sympy.Symbol) -> Expr:
        tissue = self._tissue
        if symbol == T:
            return self.time
        if symbol in COORDINATES:
            axis = COORDINATES.index(symbol)
            if axis < self._domain.ambient_dimension:
                return ufl.SpatialCoordinate(self._mesh)[axis]
            return dolfinx.fem.Constant(self._mesh, self._domain.offset[axis])
        if symbol in tissue.constants:
            return dolfinx.fem.Constant(self._mesh, tissue.constants[symbol])
        if symbol in tissue.varying and symbol not in self._parameters:
            values = tissue.sample(Formula(str(symbol), symbol), self._space.rule.points)
            self._parameters[symbol] = self._function(self._at_points(), values)
        return self._parameters[symbol] if symbol in tissue.varying else self.state[symbol]

    def _ds(self, patches: list[Patch]) -> ufl.Measure:
        parts = [
            (
                index,
                self._domain.facets[patch.facets & self._domain.exterior].astype(np.int32).ravel(),
            )
            for index, patch in enumerate(patches)
        ]
        return ufl.Measure("ds", self._mesh, subdomain_data=parts, metadata=self._facet_rule)

    def _diffusion(self, field: str, *, on_facets: bool) -> Expr:
        tissue, size = self._tissue, self._domain.ambient_dimension
        if (gamma := Diffusivity(tissue, field).uniform) is not None:
            return dolfinx.fem.Constant(self._mesh, gamma)
        shape = (size, size)
        if Diffusivity(tissue, field).is_cellwise:
            element, points = self._broken(0, shape), self._domain.centre
        elif on_facets:
            element = self._broken(self._space.degree, shape)
            points = element.basix_element.points
        else:
            element, points = self._at_points(shape), self._space.rule.points
        values = tissue.tabulate(
            lambda cells: Diffusivity(tissue, field).tensor(points, cells)[..., :size, :size],
            (len(points), *shape),
        )
        return self._function(element, values)

    def _at_points(self, shape: tuple[int, ...] = ()) -> ufl.AbstractFiniteElement:
        rule = self._space.rule
        return basix.ufl.quadrature_element(
            self._domain.shape, shape, points=rule.points, weights=rule.weights
        )

    def _broken(
        self, degree: int, shape: tuple[int, ...] | None = None
    ) -> ufl.AbstractFiniteElement:
        """Discontinuous, with nodes inside the cell, so that it keeps a jump along a facet."""
        variant = basix.LagrangeVariant.gl_centroid if degree else basix.LagrangeVariant.unset
        return basix.ufl.element("DG", self._domain.shape, degree, variant, shape=shape)

    def _function(
        self, element: ufl.AbstractFiniteElement, values: np.ndarray
    ) -> dolfinx.fem.Function:
        function = dolfinx.fem.Function(dolfinx.fem.functionspace(self._mesh, element))
        dofs = function.function_space.dofmap.list.reshape(values.shape[:2])
        function.x.array.reshape(dofs.size, *values.shape[2:])[dofs] = values
        return function
