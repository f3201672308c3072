"""The sources that make each field's `exact` the solution: s = w_t − div(D grad w) − f(w)."""

from collections.abc import Sequence

import sympy

from ..errors import InputError
from ..formulas.sharing import shared, substituted
from ..formulas.symbolic import COORDINATES, T
from .equations import Equations
from .formula import Formula
from .schema import Case


def equations_of(case: Case, dimension: int = 3) -> Equations:
    """With manufactured sources, if the case asks. They diffuse along so many axes."""
    equations = Equations(case)
    if case.model.manufactured:
        _check(equations)
        equations.source = _sources(equations, COORDINATES[:dimension])
    return equations


def _check(equations: Equations) -> None:
    for name in equations.fields:
        if name not in equations.exact:
            raise InputError(f"model.manufactured: it needs fields.{name}.exact. Add that.")
    if any(region.diffusion for region in equations.regions) or equations.needs_mesh_fibres:
        raise InputError(
            "model.manufactured: it needs diffusion and fibres as formulas, and no region "
            "with its own diffusion. Give fields.*.source yourself instead."
        )
    differentiated = [*equations.exact.values(), *equations.fibres]
    for diffusion in equations.diffusion.values():
        differentiated += [diffusion.along, diffusion.across]
    if equations.needed_by(*differentiated) & equations.data:
        raise InputError(
            "model.manufactured: it needs the slopes of `exact` and of the diffusion, which "
            "data do not have. Give fields.*.source yourself instead."
        )
    for name in equations.source:
        raise InputError(f"fields.{name}.source: model.manufactured makes it. Keep one.")


def _sources(equations: Equations, axes: Sequence[sympy.Symbol]) -> dict[str, Formula]:
    solution = {
        symbol: shared(equations.expanded(equations.exact[name]).expression)
        for name, symbol in equations.fields.items()
    }
    sources = {}
    for name, symbol in equations.fields.items():
        gradient = sympy.Matrix([solution[symbol]]).jacobian(axes).T
        flux = _tensor(equations, name, len(axes)) * gradient
        divergence = sum(flux[axis].diff(x) for axis, x in enumerate(axes))
        reaction = substituted(equations.reaction[name].expression, solution)
        source = solution[symbol].diff(T) - divergence - reaction
        sources[name] = Formula(equations.exact[name].key, source)
    return sources


def _tensor(equations: Equations, field: str, dimension: int) -> sympy.Matrix:
    diffusion = equations.diffusion[field]
    along, across = (equations.expanded(x).expression for x in (diffusion.along, diffusion.across))
    if diffusion.isotropic:
        return across * sympy.eye(dimension)
    components = [equations.expanded(component).expression for component in equations.fibres]
    fibre = sympy.Matrix([*components, 0, 0][:dimension])
    return across * sympy.eye(dimension) + (along - across) * fibre * fibre.T / fibre.dot(fibre)
