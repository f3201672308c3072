"""Formulas as UFL expressions."""

import operator
from collections.abc import Callable

import dolfinx
import sympy
import ufl
from ufl.core.expr import Expr

from ..formulas.symbolic import SMOOTH_FUNCTIONS, Operations, translate

_WHOLE = 2.0**52  # from here on, every double is a whole number


def _floor(value: Expr) -> Expr:
    """UFL has no floor. Adding 2⁵² and taking it away again rounds to a whole number, exactly."""
    shift = ufl.conditional(value < 0, -_WHOLE, _WHOLE)
    nearest = ufl.conditional(abs(value) < _WHOLE, (value + shift) - shift, value)
    return ufl.conditional(nearest > value, nearest - 1, nearest)


_UFL: Operations = {
    **{name: getattr(ufl, name) for name in SMOOTH_FUNCTIONS if name != "log"},
    "log": ufl.ln,
    "integer_power": operator.pow,
    "Add": operator.add,
    "Mul": operator.mul,
    "Pow": operator.pow,
    "Root": ufl.sqrt,
    "Less": lambda a, b: ufl.conditional(ufl.lt(a, b), 1.0, 0.0),
    "Equal": lambda a, b: ufl.conditional(ufl.eq(a, b), 1.0, 0.0),
    "Floor": _floor,
    "Where": lambda condition, a, b: ufl.conditional(ufl.ne(condition, 0), a, b),
    "Minimum": lambda a, b: ufl.conditional(ufl.lt(b, a), b, a),
    # UFL makes abs(abs(a)) an operand of itself.
    "Absolute": lambda a: a if isinstance(a, ufl.classes.Abs) else abs(a),
}


def to_ufl(
    expression: sympy.Expr, symbols: Callable[[sympy.Symbol], Expr], mesh: dolfinx.mesh.Mesh
) -> Expr:
    """Numbers become constants, so that other values need no new compilation."""
    return translate(
        expression, symbols, {**_UFL, "number": lambda x: dolfinx.fem.Constant(mesh, x)}
    )
