"""From a case to its system: the terms say what each unknown is, and a backend makes the parts."""

import functools
from collections.abc import Sequence

import numpy as np

from ..model.node_equations import NodeEquations, Role
from ..model.rates import Rates
from ..space.boundary import Dirichlet
from ..space.coefficients import Coefficients
from ..space.form_context import FormContext
from ..space.sides import Sides
from ..space.unknown import Kind, Unknown
from ..terms.catalogue import all_terms
from ..terms.mass import Mass
from ..terms.reaction import Reaction
from ..terms.term import Term, Treatment
from .backends import BACKENDS
from .sample import JacobianSample
from .system import System


def build_system(context: FormContext) -> System:
    """Collective."""
    space, settings = context.space, context.settings
    backend, terms = BACKENDS[settings.backend](context), all_terms(context)
    # A field is in the block system if its equation has a term, or if K has a column for it.
    in_block = {name for term in terms for name in term.fields}
    in_block |= {name for x in terms if x.treatment is Treatment.LINEAR for name in x.reads()}
    kinds = {name: Kind.PDE if name in in_block else Kind.ODE for name in context.rows}
    unknowns = [_unknown(context, name, kind) for name, kind in kinds.items()]
    terms += [Mass(context, unknown.name) for unknown in unknowns if unknown.kind is Kind.PDE]

    in_space = Coefficients(context.tissue)
    reactions = list(map(in_space.apply, context.equations.reaction.values()))
    sides = Sides(space, context.tissue, in_space.formulas)
    expressions = tuple(
        sides.of_both(rate) if unknown.diffuses else rate
        for unknown, rate in zip(unknowns, reactions, strict=True)
    )
    coefficients = np.reshape(list(sides.rows.values()), (len(sides.rows), space.size))
    rates = Rates(expressions, tuple(context.equations.fields.values()), tuple(sides.rows))
    roles = tuple(_role(context, unknown, terms) for unknown in unknowns)
    equations = NodeEquations(rates, roles, settings.groups, context.equations.voltage)
    sizes = None if settings.sizes is None else np.array(settings.sizes)
    kinetics = backend.kinetics(
        equations, context.tissue.constants, coefficients, space.owned, sizes
    )
    sample = functools.cache(lambda: JacobianSample(space, context.tissue, kinetics, coefficients))
    return System(context, backend, unknowns, terms, kinetics, roles, sample)


def _unknown(context: FormContext, name: str, kind: Kind) -> Unknown:
    row, sizes = context.rows[name], context.settings.sizes
    patches = context.boundary[name]["value"]
    return Unknown(
        name,
        row,
        kind,
        context.spaces[name],
        diffuses=context.equations.diffuses(name),
        constraint=Dirichlet(context.space, context.tissue, patches) if patches else None,
        scale=sizes[row] if sizes else 0.0,
    )


def _role(context: FormContext, unknown: Unknown, terms: Sequence[Term]) -> Role:
    name, equations = unknown.name, context.equations
    decays = equations.fields[name] in equations.reaction[name].expression.free_symbols
    return Role(
        has_nodal_rate=not any(isinstance(x, Reaction) and name in x.fields for x in terms),
        is_stiff=context.settings.reaction == "diagonal" and decays,
        in_block=unknown.in_block,
    )
