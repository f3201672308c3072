"""Pictures of fields and maps."""

import functools
import itertools
from collections.abc import Callable, Mapping

import numpy as np
from matplotlib.figure import Figure

from .frames import Frames
from .paths import filament_paths, tip_paths
from .results import MAPS, Results
from .scales import isochrone_interval, limits_of, limits_of_map, spread
from .scene import COLOURS, Scene, scene_of
from .sheet import DPI, Sheet

_SNAPSHOTS, _FILAMENT_TIMES, _MOST_FILAMENTS = 6, 12, 50


class Pictures:
    def __init__(self, results: Results) -> None:
        self._results, self._frames, self._name = results, results.frames, results.names[0]

    @functools.cached_property
    def _whole(self) -> Scene:
        return scene_of(self._frames, DPI)

    @functools.cached_property
    def _open(self) -> Scene:
        return scene_of(self._frames, DPI, cut=True) if self._frames.dimension == 3 else self._whole

    def _scenes(self) -> list[Scene]:
        """A solid is shown whole, and cut open."""
        return [self._whole, self._open] if self._frames.dimension == 3 else [self._whole]

    def final(self) -> Figure:
        frames, names = self._frames, self._results.names
        scenes = self._scenes()
        panels = list(itertools.product(names, scenes))
        sheet = Sheet(self._whole, len(panels), 3 if len(scenes) == 1 and len(names) != 4 else 2)
        for index, (name, scene) in enumerate(panels):
            axes = sheet.panel(index, self._results.moment(frames.times[-1]), scene.note)
            scene.draw(axes, scene.values(frames, name, -1), limits := frames.limits(name, [-1]))
            sheet.key(axes, self._results.label(name), limits)
        return sheet.figure

    def snapshots(self) -> Figure:
        frames, name, scene = self._frames, self._name, self._open
        shown = spread(len(frames.times), _SNAPSHOTS)
        sheet, limits = Sheet(scene, len(shown), 3, shares_bar=True), frames.limits(name, shown)
        for index, frame in enumerate(shown):
            axes = sheet.panel(index, self._results.moment(frames.times[frame]), scene.note)
            scene.draw(axes, scene.values(frames, name, frame), limits)
            if not scene.is_coloured or (index + 1) % sheet.columns == 0:
                sheet.key(axes, self._results.label(name), limits)
        return sheet.figure

    def space_time(self) -> Figure:
        frames, scene = self._frames, self._whole
        order, shown = np.argsort(scene.points[:, 0]), spread(len(frames.times), 1000)
        order = order[spread(len(order), 2000)]
        values = np.array([scene.values(frames, self._name, frame)[order] for frame in shown])
        figure = Figure(figsize=(5, 4), dpi=DPI, layout="constrained")
        axes = figure.add_subplot(xlabel="x", ylabel=self._results.label("t"))
        x, t = scene.points[order, 0], frames.times[shown]
        image = axes.pcolormesh(x, t, values, cmap=COLOURS, shading="gouraud")
        figure.colorbar(image).set_label(self._results.label(self._name), parse_math=False)
        return figure

    def activation(self, maps: Frames) -> Figure:
        """The first wave. Grey tissue was not activated."""
        results, panels = self._results, list(itertools.product(self._scenes(), MAPS))
        sheet = Sheet(self._whole, len(panels), len(MAPS))
        for index, (scene, name) in enumerate(panels):
            nodal = maps.values(name, 0)
            limits, interval, title = limits_of_map(name, nodal), 0.0, ""
            if is_empty := not np.isfinite(nodal).any():
                title = f"no {name} yet"
            elif name == "activation" and maps.dimension > 1:
                interval = isochrone_interval(limits)
                title = f"isochrones every {interval:g} {results.time_unit}".strip()
            axes = sheet.panel(index, title, scene.note)
            scene.draw(axes, scene.values(maps, name, 0), limits, interval)
            if not is_empty:
                sheet.key(axes, results.label_of_map(name), limits)
        return sheet.figure

    def errors(self, solutions: Mapping[str, Callable[[np.ndarray, float], np.ndarray]]) -> Figure:
        scene, t = self._open, self._frames.times[-1]
        sheet, places = Sheet(scene, 3 * len(solutions), 3), itertools.count()
        for name, solution in solutions.items():
            computed, label = scene.values(self._frames, name, -1), self._results.label(name)
            exact = np.broadcast_to(solution(scene.points, t), computed.shape)
            shared, error = limits_of(exact, computed), computed - exact
            panels = {
                "exact": (exact, label, shared),
                "computed": (computed, label, shared),
                "error": (error, f"error in {label}", limits_of(error)),
            }
            for kind, (values, key, limits) in panels.items():
                axes = sheet.panel(next(places), name, kind, self._results.moment(t))
                scene.draw(axes, values, limits)
                sheet.key(axes, key, limits)
        return sheet.figure

    def tips(self) -> Figure:
        """The tracks on the last state, and on a flat mesh also enlarged."""
        results, frames, scene = self._results, self._frames, self._whole
        sheet = Sheet(scene, 1 if scene.camera.is_spatial else 2, 2)
        panels = [sheet.panel(0, "tip tracks: charge +1 red, −1 orange")]
        limits = frames.limits(self._name, [-1])
        scene.draw(panels[0], scene.values(frames, self._name, -1), limits)
        label = f"{results.label(self._name)} at {results.moment(frames.times[-1])}"
        sheet.key(panels[0], label, limits)
        if not scene.camera.is_spatial:
            panels.append(enlarged := sheet.blank(1))
            enlarged.set(xlabel="x", ylabel="y", aspect="equal", adjustable="datalim")
        for charge, colour in ((1, "red"), (-1, "orange")):
            own = tip_paths(results, charge)
            path = scene.visible(own[:, 1:])
            is_last = own[:, 0] > frames.times[-1] * (1 - 1e-9)
            for axes in panels:
                axes.plot(*path.T, color=colour, linewidth=1)
                axes.plot(*path[is_last].T, "o", color=colour, markersize=4)
        return sheet.figure

    def filaments(self) -> Figure:
        """Their course at some times, and their lengths at all."""
        results, scene = self._results, self._whole
        sheet, rows = Sheet(scene, 2, 2), filament_paths(results)
        axes, times = sheet.panel(0, "filaments"), np.unique(rows[np.isfinite(rows[:, 0]), 0])
        scene.draw(axes, np.full(len(scene.points), np.nan), (0, 1)).set_alpha(0.3)
        low, high = limits = limits_of(times)
        for t in times[spread(len(times), _FILAMENT_TIMES)]:
            own = np.where(rows[:, :1] == t, rows[:, 1:], np.nan)
            axes.plot(*scene.camera.project(own).T[:2], color=COLOURS((t - low) / (high - low)))
        sheet.key(axes, results.label("t"), limits)
        table, graph = results.table("filaments.csv"), sheet.blank(1)
        for number in np.unique(table["filament"])[:_MOST_FILAMENTS]:
            is_own = table["filament"] == number
            graph.plot(table["t"][is_own], table["length"][is_own], ".-", markersize=3)
        graph.set(xlabel=results.label("t"), ylabel="length", ylim=(0, None))
        return sheet.figure
