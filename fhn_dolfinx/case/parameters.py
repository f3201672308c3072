"""Parameters in their order, and apart from the intermediates, which depend on the fields."""

import graphlib
from collections.abc import Mapping, Sequence

import sympy

from ..errors import InputError
from ..formulas.sharing import shared, substituted
from ..formulas.symbolic import Less, Where
from .formula import Formula

type Definitions = dict[sympy.Symbol, Formula]


class Parameters:
    def __init__(
        self,
        base: Definitions,
        regional: Sequence[Definitions],
        in_space: set[sympy.Symbol],
        changing: set[sympy.Symbol],
    ) -> None:
        """`in_space` are the coordinates and the data, and `changing` the fields and the time."""
        self.static: Definitions = {}
        self.regional: list[Definitions] = [{} for _ in regional]
        #: In the fields and the static parameters, with their shared parts kept.
        self.intermediates: dict[sympy.Expr, sympy.Expr] = {}
        self.in_space, changing = set(in_space), set(changing)
        for symbol in _order([base, *regional]):
            own = {index: table[symbol] for index, table in enumerate(regional) if symbol in table}
            used = set().union(
                *(formula.expression.free_symbols for formula in (base[symbol], *own.values()))
            )
            if used & changing:
                changing.add(symbol)
                self._add_intermediate(symbol, base[symbol], own)
                continue
            self.static[symbol] = base[symbol]
            self.in_space |= {symbol} if used & self.in_space else set()
            for index, formula in own.items():
                self.regional[index][symbol] = formula

    def _add_intermediate(
        self, symbol: sympy.Symbol, base: Formula, own: Mapping[int, Formula]
    ) -> None:
        expression = base.expression
        for index, formula in own.items():
            inside = sympy.Symbol(f"_in_region{index}")
            self.static[inside] = Formula(formula.key, sympy.S.Zero)
            self.regional[index][inside] = Formula(formula.key, sympy.S.One)
            expression = Where(Less(0.5, inside), formula.expression, expression)
        self.intermediates[symbol] = shared(substituted(expression, self.intermediates))


def apply_scales(
    base: Definitions, regional: Sequence[Definitions], scales: Sequence[Definitions]
) -> None:
    """Make each scaled parameter a product. `scales` has the model's table, then each region's."""
    everywhere, *in_regions = scales
    for symbol in sorted({symbol for table in scales for symbol in table}, key=str):
        product = unscaled = sympy.Symbol(f"_unscaled_{symbol}")
        for table in (base, *regional):
            if symbol in table:
                table[unscaled] = table.pop(symbol)
        product *= everywhere[symbol].expression if symbol in everywhere else 1
        for index, table in enumerate(in_regions):
            if symbol in table:
                product *= (factor := sympy.Symbol(f"_scale{index}_{symbol}"))
                base[factor] = Formula(table[symbol].key, sympy.S.One)
                regional[index][factor] = table[symbol]
        base[symbol] = Formula(next(x[symbol].key for x in scales if symbol in x), product)


def _order(tables: Sequence[Definitions]) -> list[sympy.Symbol]:
    """Each after those that it is made from."""
    sorter: graphlib.TopologicalSorter[sympy.Symbol] = graphlib.TopologicalSorter()
    for definitions in tables:
        for symbol, formula in definitions.items():
            sorter.add(symbol, *sorted(formula.expression.free_symbols & tables[0].keys(), key=str))
    try:
        return list(sorter.static_order())
    except graphlib.CycleError as error:
        cycle = " → ".join(map(str, error.args[1]))
        raise InputError(f"model.parameters: {cycle} is circular. Give one a value.") from None


def unfolded(formula: Formula, definitions: Mapping[sympy.Symbol, sympy.Expr]) -> sympy.Expr:
    """Without the symbols that are defined. Each is listed after those that it is made from."""
    needed = set(formula.expression.free_symbols)
    for symbol in reversed(list(definitions)):
        needed |= definitions[symbol].free_symbols if symbol in needed else set()
    values: dict[sympy.Expr, sympy.Expr] = {}
    for symbol in filter(needed.__contains__, definitions):
        values[symbol] = shared(substituted(definitions[symbol], values))
    return substituted(formula.expression, values)
