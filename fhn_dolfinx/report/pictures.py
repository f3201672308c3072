"""Pictures of fields and maps."""

import functools
import itertools
from collections.abc import Callable, Mapping

import numpy as np
from PIL.Image import Image

from .frames import Frames
from .panel import CURVE_COLOURS, colours_of
from .paths import filament_paths, tip_paths
from .results import MAPS, Results
from .scales import isochrone_interval, limits_of, limits_of_map, padded, spread
from .scene import Scene, scene_of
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

    def final(self) -> Image:
        frames, names = self._frames, self._results.names
        scenes = self._scenes()
        panels = list(itertools.product(names, scenes))
        sheet = Sheet(self._whole, len(panels), 3 if len(scenes) == 1 and len(names) != 4 else 2)
        for index, (name, scene) in enumerate(panels):
            panel = sheet.panel(index, self._results.moment(frames.times[-1]), scene.note)
            scene.draw(panel, scene.values(frames, name, -1), limits := frames.limits(name, [-1]))
            sheet.key(panel, self._results.label(name), limits)
        return sheet.image

    def snapshots(self) -> Image:
        frames, name, scene = self._frames, self._name, self._open
        shown = spread(len(frames.times), _SNAPSHOTS)
        sheet, limits = Sheet(scene, len(shown), 3, shares_bar=True), frames.limits(name, shown)
        for index, frame in enumerate(shown):
            panel = sheet.panel(index, self._results.moment(frames.times[frame]), scene.note)
            scene.draw(panel, scene.values(frames, name, frame), limits)
            if not scene.is_coloured or (index + 1) % sheet.columns == 0:
                sheet.key(panel, self._results.label(name), limits)
        return sheet.image

    def space_time(self) -> Image:
        from . import curves  # Matplotlib is slow to load.

        frames, scene = self._frames, self._whole
        order, shown = np.argsort(scene.points[:, 0]), spread(len(frames.times), 1000)
        order = order[spread(len(order), 2000)]
        values = np.array([scene.values(frames, self._name, frame)[order] for frame in shown])
        labels = self._results.label("t"), self._results.label(self._name)
        x, t = scene.points[order, 0], frames.times[shown]
        return curves.drawn(curves.space_time(x, t, values, *labels))

    def activation(self, maps: Frames) -> Image:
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
            panel = sheet.panel(index, title, scene.note)
            scene.draw(panel, scene.values(maps, name, 0), limits, interval)
            if not is_empty:
                sheet.key(panel, results.label_of_map(name), limits)
        return sheet.image

    def errors(self, solutions: Mapping[str, Callable[[np.ndarray, float], np.ndarray]]) -> Image:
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
                panel = sheet.panel(next(places), name, kind, self._results.moment(t))
                scene.draw(panel, values, limits)
                sheet.key(panel, key, limits)
        return sheet.image

    def tips(self) -> Image:
        """The tracks on the last state, and on a flat mesh also enlarged."""
        results, frames, scene = self._results, self._frames, self._whole
        sheet = Sheet(scene, 1 if scene.camera.is_spatial else 2, 2)
        panels = [sheet.panel(0, "tip tracks: charge +1 red, −1 orange")]
        limits = frames.limits(self._name, [-1])
        scene.draw(panels[0], scene.values(frames, self._name, -1), limits)
        label = f"{results.label(self._name)} at {results.moment(frames.times[-1])}"
        sheet.key(panels[0], label, limits)
        tracks = {"red": tip_paths(results, 1), "orange": tip_paths(results, -1)}
        if not scene.camera.is_spatial:
            panels.append(enlarged := sheet.blank(1))
            x, y = np.vstack([*tracks.values()]).T[1:3]
            box = np.array([padded(limits_of(x)), padded(limits_of(y))])
            halves = (np.ptp(box, axis=1) / enlarged.size).max() * np.array(enlarged.size) / 2
            enlarged.limits = [
                (m - h, m + h) for m, h in zip(box.mean(axis=1), halves, strict=True)
            ]
            enlarged.frame("x", "y")
        for colour, own in tracks.items():
            path = scene.visible(own[:, 1:])
            is_last = own[:, 0] > frames.times[-1] * (1 - 1e-9)
            for panel in panels:
                panel.plot(path, colour, 1)
                panel.plot(path[is_last], colour, 0, dots=5)
        return sheet.image

    def filaments(self) -> Image:
        """Their course at some times, and their lengths at all."""
        results, scene = self._results, self._whole
        sheet, rows = Sheet(scene, 2, 2), filament_paths(results)
        panel, times = sheet.panel(0, "filaments"), np.unique(rows[np.isfinite(rows[:, 0]), 0])
        panel.opacity, limits = 0.3, limits_of(times)
        scene.draw(panel, np.full(len(scene.points), np.nan), (0, 1))
        times = times[spread(len(times), _FILAMENT_TIMES)]
        for t, colour in zip(times, colours_of(times, limits).tolist(), strict=True):
            own = np.where(rows[:, :1] == t, rows[:, 1:], np.nan)
            panel.plot(scene.camera.project(own)[:, :2], tuple(colour))
        sheet.key(panel, results.label("t"), limits)
        table, graph = results.table("filaments.csv"), sheet.blank(1)
        points = np.column_stack([table["t"], table["length"]])
        graph.limits = [padded(limits_of(table["t"])), (0, padded(limits_of(table["length"]))[1])]
        graph.frame(results.label("t"), "length")
        numbers = np.unique(table["filament"])[:_MOST_FILAMENTS]
        for number, name in zip(numbers, itertools.cycle(CURVE_COLOURS)):
            graph.plot(points[table["filament"] == number], name, dots=2.5)
        return sheet.image
