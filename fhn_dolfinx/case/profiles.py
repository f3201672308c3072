"""The parts of a case's formulas that depend on space alone: what its cells have to follow."""

from collections.abc import Callable, Iterable, Iterator

import sympy

from ..formulas.jumps import is_piecewise_constant
from ..formulas.sharing import Shared, operands, parts, substituted
from ..formulas.symbolic import T
from .equations import Equations
from .formula import Formula
from .schema import Boundary, Case, Region, Stimulus


def diffusions_of(equations: Equations) -> list[Formula]:
    tensors = [tensor for name in equations.fields for tensor in equations.diffusions_of(name)]
    return [formula for tensor in tensors for formula in (tensor.along, tensor.across)]


def conditions_of(
    equations: Equations, table: str, entries: Iterable[Boundary | Region | Stimulus]
) -> list[Formula]:
    """Those in the places of these entries."""
    return [
        Formula(f"{table}[{index}].where", equations.conditions[str(part)].expression)
        for index, entry in enumerate(entries)
        for part in (entry.where if isinstance(entry.where, list) else [entry.where])
        if equations.is_condition(part)
    ]


def tissue_profiles(case: Case, equations: Equations) -> list[Formula]:
    regions = conditions_of(equations, "region", case.region)
    reactions = list(equations.reaction.values())
    # A feature may share a function or a comparison with t. It is looked at as it is at two times.
    for formula in [x for x in reactions if _moves(x.expression, equations)]:
        for t in (sympy.S.Zero, sympy.Float(case.time.end / 2, 17)):
            reactions.append(Formula(formula.key, substituted(formula.expression, {T: t})))
    return profiles_of(
        equations, [*regions, *reactions, *diffusions_of(equations), *equations.fibres]
    )


def _moves(expression: sympy.Expr, equations: Equations) -> bool:
    """Whether a function or a comparison has both the time and a place within it."""
    return T in expression.free_symbols and any(
        T in part.free_symbols and part.free_symbols & equations.in_space
        for part in parts(expression)
        if not (part.is_Add or part.is_Mul or isinstance(part, Shared))
    )


def profiles_of(equations: Equations, formulas: Iterable[Formula]) -> list[Formula]:
    """Each once, in the coordinates and the data alone. Regions may give a part several forms."""
    changing, found = {T, *equations.fields.values()}, dict[sympy.Expr, Formula]()
    for formula in formulas:
        for part in _largest_parts(
            formula.expression, equations.in_space, lambda x: not x.free_symbols & changing
        ):
            part = Formula(formula.key, part)
            for regions in [(), *([index] for index in equations.regions_that_change(part))]:
                if (profile := equations.expanded(part, regions)).expression.free_symbols:
                    found.setdefault(profile.expression, profile)
    return list(found.values())


def piecewise_constants_in(profiles: Iterable[Formula]) -> list[Formula]:
    """Their largest parts that are constant between jumps. "x > 1 and x < 2" is one."""
    found = {
        part: Formula(profile.key, part)
        for profile in reversed(list(profiles))
        for part in _largest_parts(
            profile.expression, profile.expression.free_symbols, is_piecewise_constant
        )
    }
    return list(found.values())[::-1]


def _largest_parts(
    expression: sympy.Expr, symbols: set[sympy.Symbol], qualifies: Callable[[sympy.Expr], bool]
) -> Iterator[sympy.Expr]:
    """Those that qualify, and hold one of the symbols."""
    pending, seen = [expression], set()
    while pending:
        if (part := pending.pop()) in seen or not part.free_symbols & symbols:
            continue
        seen.add(part)
        if qualifies(part):
            yield part
        elif (part.is_Add or part.is_Mul) and (own := list(filter(qualifies, part.args))):
            pending += [part.func(*own), *(x for x in part.args if x not in own)]
        else:
            pending += operands(part)
