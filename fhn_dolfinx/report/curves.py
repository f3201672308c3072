"""Pictures of tables."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from .pictures import new_figure
from .results import read_table

_MOST_CURVES = 10

type Columns = dict[str, np.ndarray]


def traces(table: Columns, source: str, quantities: Sequence[str]) -> Figure:
    """Quantities against time, with a curve for each probe or electrode."""
    numbers = np.unique(table[source])
    figure = Figure(figsize=(9, 1 + 2 * len(quantities)), dpi=110, layout="constrained")
    panels = figure.subplots(len(quantities), sharex=True, squeeze=False)[:, 0]
    for axes, quantity in zip(panels, quantities, strict=True):
        for number in numbers[:_MOST_CURVES]:
            own = table[source] == number
            axes.plot(table["t"][own], table[quantity][own], label=f"{source} {number:g}")
        axes.set_ylabel(quantity)
    panels[-1].set_xlabel("t")
    more = f"the first {_MOST_CURVES} of {len(numbers)}" if len(numbers) > _MOST_CURVES else None
    figure.legend(handles=panels[0].lines, loc="outside right upper", title=more)
    return figure


def cell(table: Columns, units: Mapping[str, str], time_unit: str | None) -> Figure:
    names = list(table)[1:]
    figure = Figure(figsize=(8, 1.5 + 1.8 * len(names)), dpi=110, layout="constrained")
    panels = figure.subplots(len(names), sharex=True, squeeze=False)[:, 0]
    for axes, name in zip(panels, names, strict=True):
        axes.plot(table["t"], table[name])
        axes.set_ylabel(f"{name} ({units[name]})" if name in units else name, parse_math=False)
        axes.grid(alpha=0.3)
    panels[-1].set_xlabel(f"t ({time_unit})" if time_unit else "t")
    return figure


def steps(table: Columns) -> Figure:
    figure = Figure(figsize=(9, 4), dpi=110, layout="constrained")
    sizes, orders = figure.subplots(2, sharex=True, height_ratios=(3, 1))
    sizes.step(table["t"], table["step"])
    sizes.set(ylabel="step", yscale="log", ylim=(table["step"].min() / 2, table["step"].max() * 2))
    orders.step(table["t"], table["order"])
    orders.set(xlabel="t", ylabel="order", ylim=(0.5, 5.5), yticks=(1, 3, 5))
    return figure


def convergence(path: Path) -> Figure:
    table, figure = read_table(path), new_figure()
    size, _, _, *columns = table
    axes = figure.add_subplot(xscale="log", yscale="log", xlabel=size)
    for column, order in zip(columns[::2], columns[1::2], strict=True):
        kind, _, name = column.partition("_")
        slope = f", order {table[order][-1]:.2f}" if np.isfinite(table[order][-1]) else ""
        label = name + (slope if table[column].any() else ", exact")
        axes.plot(
            table[size], np.where(table[column] > 0, table[column], np.nan), "o-", label=label
        )
        axes.set_ylabel(f"L² {kind}")
    axes.set_xticks(table[size], [f"{value:.3g}" for value in table[size]])
    axes.tick_params(axis="x", which="minor", bottom=False, labelbottom=False)
    axes.legend()
    return figure
