"""The UFL forms that define the discrete system. The kernels are tested against these."""

import operator
from collections.abc import Callable

import dolfinx
import sympy
import ufl
from ufl import Argument, Form, Measure, avg, dot, grad, inner, jump
from ufl.core.expr import Expr

from ..formulas.symbolic import SMOOTH_FUNCTIONS, Operations, translate

_SAME_DIFFUSION = 1e-4  # a smaller relative jump is that of an interpolant, not of the tissue
_WHOLE = 2.0**52  # from here on, every double is a whole number


def mass(w: Argument, z: Argument, dx: Measure) -> Form:
    return w * z * dx


def stiffness(w: Argument, z: Argument, diffusion: Expr, dx: Measure) -> Form:
    """`diffusion` is a scalar γ or a tensor D."""
    return dot(diffusion * grad(w), grad(z)) * dx


def robin(w: Argument, z: Argument, diffusion: Expr, beta: Expr, n: Expr, ds: Measure) -> Form:
    """Loss through a boundary on which (D grad w)·n = −(n·D n) β w."""
    return dot(n, diffusion * n) * beta * w * z * ds


def flux(z: Argument, inflow: Expr, ds: Measure) -> Form:
    return inflow * z * ds


def gradient_penalty(
    w: Argument, z: Argument, diffusion: Expr, alpha: Expr, h: Expr, n: Expr, dS: Measure
) -> Form:
    """Weak continuity of ∂w/∂n, on the facets across which the diffusion is continuous."""
    step, mean = diffusion("+") - diffusion("-"), avg(diffusion)
    continuous = ufl.conditional(inner(step, step) <= _SAME_DIFFUSION**2 * inner(mean, mean), 1, 0)
    gamma = avg(dot(n, diffusion * n))
    return continuous * alpha * gamma * avg(h) * jump(grad(w), n) * jump(grad(z), n) * dS


def load(z: Argument, rate: Expr, dx: Measure) -> Form:
    """The reaction load F, or the source load S."""
    return rate * z * dx


def linearised_reaction(w: Argument, z: Argument, slope: Expr, dx: Measure) -> Form:
    """One block of J = F′."""
    return slope * w * z * dx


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
