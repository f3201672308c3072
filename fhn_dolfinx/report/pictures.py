"""Pictures of fields and maps."""

import io
import itertools
from collections.abc import Mapping, Sequence

import numpy as np
import sympy
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from PIL import Image

from ..formulas.symbolic import T, at_points, evaluate
from .results import Frames
from .scene import COLOURS, Scene, limits_of

_SNAPSHOTS, _MOVIE_FRAMES = 6, 120


def new_figure(rows: int = 1, columns: int = 1) -> Figure:
    return Figure(figsize=(0.6 + 4.4 * columns, 0.3 + 3.7 * rows), dpi=110, layout="constrained")


def _spread(count: int, most: int) -> list[int]:
    return sorted(set(np.linspace(0, count - 1, most).round().astype(int).tolist()))


def _common_limits(frames: Frames, name: str, indices: Sequence[int]) -> tuple[float, float]:
    return limits_of(np.array([limits_of(frames.values(name, index)) for index in indices]))


def final(frames: Frames, names: Sequence[str]) -> Figure:
    """Every field. A solid is shown whole, and cut open below."""
    scenes = [Scene(frames), *([Scene(frames, cut=True)] if frames.dimension == 3 else [])]
    panels = list(itertools.product(scenes, names))
    columns = min(len(names), 4)
    rows = -(-len(panels) // columns)
    figure = new_figure(rows, columns)
    for index, (scene, name) in enumerate(panels, start=1):
        scene.draw(scene.axes(figure, rows, columns, index), frames.values(name, -1), name)
    figure.suptitle(f"t = {frames.times[-1]:g}")
    return figure


def snapshots(frames: Frames, name: str) -> Figure:
    scene, indices = Scene(frames, cut=True), _spread(len(frames.times), _SNAPSHOTS)
    limits, columns = _common_limits(frames, name, indices), min(len(indices), 3)
    rows = -(-len(indices) // columns)
    figure = new_figure(rows, columns)
    for panel, index in enumerate(indices, start=1):
        axes = scene.axes(figure, rows, columns, panel)
        scene.draw(axes, frames.values(name, index), name, limits, colour_bar=False)
        axes.set_title(f"t = {frames.times[index]:g}")
    scene.add_colour_bar(figure.axes, name, limits)
    return figure


def movie(frames: Frames, name: str) -> bytes:
    scene, indices = Scene(frames, cut=True), _spread(len(frames.times), _MOVIE_FRAMES)
    limits, figure = _common_limits(frames, name, indices), new_figure()
    axes, canvas, images = scene.axes(figure, 1, 1, 1), FigureCanvasAgg(figure), []
    scene.add_colour_bar(axes, name, limits)
    for index in indices:
        artists = scene.draw(axes, frames.values(name, index), name, limits, colour_bar=False)
        axes.set_title(f"t = {frames.times[index]:g}")
        canvas.draw()
        figure.set_layout_engine("none")  # the frames must not jitter
        images.append(Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB"))
        for artist in artists:
            artist.remove()
    gif = io.BytesIO()
    images[0].save(gif, "GIF", save_all=True, append_images=images[1:], duration=100, loop=0)
    return gif.getvalue()


def space_time(frames: Frames, name: str) -> Figure:
    order, indices = np.argsort(frames.points[:, 0]), _spread(len(frames.times), 1000)
    values = np.array([frames.values(name, index)[order] for index in indices])
    figure = new_figure()
    axes = figure.add_subplot(xlabel="x", ylabel="t")
    image = axes.pcolormesh(
        frames.points[order, 0], frames.times[indices], values, cmap=COLOURS, shading="gouraud"
    )
    figure.colorbar(image, label=name)
    return figure


def activation(maps: Frames) -> Figure:
    """The first beat. Grey tissue was not activated."""
    scene, figure = Scene(maps, cut=True), new_figure(1, 3)
    labels = {
        "activation": "activation time",
        "duration": "duration",
        "velocity": "conduction velocity",
    }
    for index, (name, label) in enumerate(labels.items(), start=1):
        values = maps.values(name, 0)
        limits = limits_of(values)
        if name == "velocity" and np.isfinite(values).any():
            limits = 0, 2 * float(np.nanmedian(values))  # it is infinite where waves start or meet
        isochrones = (
            np.array(MaxNLocator(14).tick_values(*limits)) if name == "activation" else None
        )
        axes = scene.axes(figure, 1, 3, index)
        scene.draw(axes, values, label, limits, isolines=isochrones)
        if isochrones is not None and maps.dimension > 1:
            axes.set_title(f"isochrones every {isochrones[1] - isochrones[0]:.3g}")
    return figure


def errors(frames: Frames, solutions: Mapping[str, sympy.Expr]) -> Figure:
    scene, rows, t = Scene(frames, cut=True), len(solutions), frames.times[-1]
    figure = new_figure(rows, 3)
    for row, (name, solution) in enumerate(solutions.items()):
        computed = frames.values(name, -1)
        exact = evaluate(solution, {**at_points(frames.points), T: t})
        exact = np.broadcast_to(exact, computed.shape)
        shared = limits_of(exact, computed)
        panels = {
            "exact": (exact, shared),
            "computed": (computed, shared),
            "error": (computed - exact, None),
        }
        for column, (kind, (values, limits)) in enumerate(panels.items(), start=1):
            axes = scene.axes(figure, rows, 3, 3 * row + column)
            scene.draw(axes, values, f"error in {name}" if kind == "error" else name, limits)
            axes.set_title(f"{name}, {kind}, t = {t:g}")
    return figure


def tips(frames: Frames, name: str, table: dict[str, np.ndarray]) -> Figure:
    """The tracks on the last state, and on a flat mesh also enlarged."""
    scene = Scene(frames)
    columns = 1 if scene.is_spatial else 2
    figure = new_figure(1, columns)
    axes = scene.axes(figure, 1, columns, 1)
    scene.draw(axes, frames.values(name, -1), f"{name} at t = {frames.times[-1]:g}")
    axes.set_title("tip tracks: charge +1 red, −1 orange")
    if not scene.is_spatial:
        figure.add_subplot(1, 2, 2, xlabel="x", ylabel="y").axis("equal")
    for track in np.unique(table["tip"]):
        own = table["tip"] == track
        path = np.array([table[axis][own] for axis in "xyz"[: frames.ambient_dimension]])
        leaps = np.abs(np.diff(path)) > np.ptp(frames.points, axis=0)[: len(path), None] / 2
        path = np.insert(path, 1 + np.flatnonzero(leaps.any(axis=0)), np.nan, axis=1)  # a seam
        colour = "red" if table["charge"][own][0] > 0 else "orange"
        for panel in (axes, *figure.axes[2:]):
            panel.plot(*path, "-o", c=colour, linewidth=1, markersize=4, markevery=[-1], zorder=3)
    return figure
