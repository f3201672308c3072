"""Pictures of tables, by Matplotlib."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image

from .results import MOST_CURVES, Columns, Results, read_table
from .sheet import DPI


def drawn(figure: Figure) -> Image.Image:
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    return Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB")


def space_time(x: np.ndarray, t: np.ndarray, values: np.ndarray, time: str, label: str) -> Figure:
    figure = Figure(figsize=(5, 4), dpi=DPI, layout="constrained")
    axes = figure.add_subplot(xlabel="x", ylabel=time)
    image = axes.pcolormesh(x, t, values, cmap="viridis", shading="gouraud")
    figure.colorbar(image).set_label(label, parse_math=False)
    return figure


def traces(results: Results, table: Columns, source: str, labels: Mapping[str, str]) -> Figure:
    """The columns of `labels` against time, with a curve for each probe or electrode."""
    numbers = np.unique(table[source])
    figure = Figure(figsize=(9, 1 + 2 * len(labels)), dpi=DPI, layout="constrained")
    panels = figure.subplots(len(labels), sharex=True, squeeze=False)[:, 0]
    for axes, (quantity, label) in zip(panels, labels.items(), strict=True):
        for number in numbers[:MOST_CURVES]:
            own = table[source] == number
            axes.plot(
                table["t"][own], table[quantity][own], label=results.legend_of(source, number)
            )
        axes.set_ylabel(label, parse_math=False)
    panels[-1].set_xlabel(results.label("t"))
    more = f"the first {MOST_CURVES} of {len(numbers)}" if len(numbers) > MOST_CURVES else None
    legend = figure.legend(handles=panels[0].lines, loc="outside right upper", title=more)
    for text in legend.get_texts():
        text.set_parse_math(False)
    return figure


def cell(table: Columns, units: Mapping[str, str], time_unit: str | None) -> Figure:
    names = list(table)[1:]
    figure = Figure(figsize=(8, 1.5 + 1.8 * len(names)), dpi=DPI, layout="constrained")
    panels = figure.subplots(len(names), sharex=True, squeeze=False)[:, 0]
    for axes, name in zip(panels, names, strict=True):
        axes.plot(table["t"], table[name])
        axes.set_ylabel(f"{name} ({units[name]})" if name in units else name, parse_math=False)
        axes.grid(alpha=0.3)
    panels[-1].set_xlabel(f"t ({time_unit})" if time_unit else "t")
    return figure


def steps(table: Columns, time: str) -> Figure:
    figure = Figure(figsize=(9, 4), dpi=DPI)
    margins = {"left": 0.1, "right": 0.98, "bottom": 0.12, "top": 0.97, "hspace": 0.08}
    sizes, orders = figure.subplots(2, sharex=True, height_ratios=(3, 1), gridspec_kw=margins)
    sizes.step(table["t"], table["step"])
    sizes.set(ylabel="step", yscale="log", ylim=(table["step"].min() / 4, table["step"].max() * 4))
    sizes.yaxis.set_major_formatter("{x:g}")
    sizes.minorticks_off()
    orders.step(table["t"], table["order"])
    orders.set(xlabel=time, ylabel="order", ylim=(0.5, 5.5), yticks=(1, 3, 5))
    return figure


def convergence(path: Path) -> Figure:
    table, figure = read_table(path), Figure(figsize=(5, 4), dpi=DPI, layout="constrained")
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
