"""What the page's viewer shows, as tables for JSON."""

import base64
from typing import Any

import numpy as np

from .paths import filament_paths, tip_paths
from .results import LONGEST_NAME, MAPS, MOST_CURVES, Columns, Results
from .scales import isochrone_interval, limits_of, limits_of_map, spread
from .thinning import ThinMesh

_GAP = 2**16 - 1  # stands for NaN, and no point has this number
# Points, by the cells' dimension: up to which a picture is made smoother, and beyond which a
# browser would not keep up.
_SMOOTH, _MOST = {1: 2000, 2: 20_000, 3: 25_000}, {1: 8000, 2: _GAP, 3: 60_000}
_MOST_ON_SURFACE = 40_000
_BYTES_OF_POINT = {1: 14, 2: 20, 3: 64}  # its place and its share of the cells
_FEWEST_FRAMES, _MOST_FRAMES, _MOST_WAVES = 25, 250, 8
_MOST_MARKS, _MOST_ON_PATHS = 100, 30_000
_MOST_ON_TRACE, _MOST_TRACED = 2000, 4


def _text(numbers: np.ndarray) -> str:
    return base64.b64encode(numbers.astype("<u2").tobytes()).decode()


def _packed(values: np.ndarray) -> dict[str, Any]:
    """As 16 bits each."""
    values = np.asarray(values, float)
    finite = values[np.isfinite(values)]
    low, high = (float(finite.min()), float(finite.max())) if len(finite) else (0.0, 0.0)
    step = (high - low) / (_GAP - 1)
    levels = np.where(np.isfinite(values), np.round((values - low) / (step or 1)), _GAP)
    return {"low": low, "step": step, "levels": _text(levels)}


class Viewer:
    """`size` is the number of characters that `content` may take as JSON."""

    def __init__(self, results: Results, size: int) -> None:
        self._results, frames, maps = results, results.frames, results.maps
        self.omissions: list[str] = []
        self.content: dict[str, Any] = {
            "dimension": frames.ambient_dimension,
            "timeUnit": results.time_unit,
            "timeLabel": results.label("t"),
            "traces": self._traces(),
            "marks": {kind: self._marks(kind) for kind in ("probes", "electrodes")},
        }
        self.content["markNames"] = {
            kind: [results.name_of(kind, k)[:LONGEST_NAME] or str(k) for k in range(len(x))]
            for kind, (x, _, _) in self.content["marks"].items()
        }
        waves = range(min(len(maps.times), _MOST_WAVES) if maps else 0)
        if maps and len(maps.times) > len(waves):
            self.omissions.append(f"It shows the maps of {len(waves)} of {len(maps.times)} waves.")
        on_paths = 3 * 4 * 2 * _MOST_ON_PATHS
        room = 0.97 * 3 / 4 * (size - len(str(self.content))) - on_paths
        of_frame, of_maps = 2 * len(results.names), 2 * len(MAPS) * len(waves)

        dimension, fewest = frames.dimension, min(_FEWEST_FRAMES, len(frames.times))
        fixed = _BYTES_OF_POINT[dimension] + of_maps
        smooth = min(_SMOOTH[dimension], room / (fixed + of_frame * len(frames.times)))
        most = _MOST_ON_SURFACE if (dimension, frames.ambient_dimension) == (2, 3) else np.inf
        most = min(most, _MOST[dimension], room / (fixed + of_frame * fewest))
        self._mesh = mesh = ThinMesh(frames, int(smooth), int(most))
        count = len(mesh.points)
        room -= 2 * (mesh.points.size + mesh.cells.size + mesh.skin.size) + of_maps * count
        shown = spread(len(frames.times), int(np.clip(room / of_frame / count, 1, _MOST_FRAMES)))
        if mesh.is_thinned:
            self.omissions.append(f"It shows {count:,} points for {len(frames.points):,} nodes.")
        if len(shown) < len(frames.times):
            self.omissions.append(f"It shows {len(shown)} of {len(frames.times):,} saved times.")

        times, fields = frames.times[shown], [self._field(name, shown) for name in results.names]
        self.content |= {
            "points": [_packed(axis) for axis in mesh.points.T],
            "corners": dimension + 1,
            "cells": _text(mesh.cells),
            "skin": _text(mesh.skin),
            "times": times.tolist(),
            "layers": fields + [self._map(name, waves) for name in MAPS if waves],
            "paths": self._paths(times),
        }

    def _field(self, name: str, shown: list[int]) -> dict[str, Any]:
        frames = self._results.frames
        values = np.array([self._mesh.of(frames, x) for x in frames.series(name, shown)])
        deviations = values.std(axis=1)
        return {
            "label": self._results.label(name),
            "isMap": False,
            "limits": limits_of(values),
            # The last frame that shows much of a wave. At the very end, all may be at rest.
            "opening": int(np.flatnonzero(deviations >= 0.7 * deviations.max())[-1]),
            "frames": [_packed(row) for row in values],
        }

    def _map(self, name: str, waves: range) -> dict[str, Any]:
        maps = self._results.maps
        assert maps is not None
        ranges, frames = [], []
        for nodal in maps.series(name, waves):
            ranges.append(limits := limits_of_map(name, nodal))
            # Nearly infinite speeds would leave no bits for the others.
            ceiling = limits[1] + 20 * (limits[1] - limits[0])
            frames.append(_packed(np.minimum(self._mesh.of(maps, nodal), ceiling)))
        return {
            "label": self._results.label_of_map(name),
            "isMap": True,
            "ranges": ranges,
            "intervals": [isochrone_interval(x) if name == "activation" else 0 for x in ranges],
            "frames": frames,
        }

    def _marks(self, kind: str) -> list[list[float]]:
        points = self._results.points(kind)
        if len(points) > _MOST_MARKS:
            self.omissions.append(f"It marks {_MOST_MARKS} of {len(points):,} {kind}.")
        return points[:_MOST_MARKS].T.tolist()

    def _paths(self, times: np.ndarray) -> list[dict[str, Any]]:
        """Each point has the first frame that shows it. A track stays, and a filament does not."""
        results, paths = self._results, []
        filaments = filament_paths(results)
        is_shown = np.isin(filaments[:, 0], times)
        kinds = {
            "tips +1": tip_paths(results, 1),
            "tips −1": tip_paths(results, -1),
            "filaments": filaments[is_shown | np.roll(is_shown, 1) & np.isnan(filaments[:, 0])],
        }
        for name, rows in kinds.items():
            if len(rows) > _MOST_ON_PATHS:
                self.omissions.append(f"It shows some of the {len(rows):,} points of the {name}.")
                is_kept = np.isnan(rows[:, 0])
                is_kept[:: 1 + 2 * len(rows) // _MOST_ON_PATHS] = True
                rows = rows[is_kept][:_MOST_ON_PATHS]
            if len(rows):
                frames = np.searchsorted(times, rows[:, 0])
                is_exact = np.isin(rows[:, 0], times)
                paths.append(
                    {
                        "name": name,
                        "stays": name != "filaments",
                        # Odd for a point between two frames.
                        "halfFrames": _text(2 * frames - ~is_exact),
                        "points": [_packed(axis) for axis in rows[:, 1:].T],
                    }
                )
        return paths

    def _traces(self) -> list[dict[str, Any]]:
        results = self._results
        probes, ecg = results.table("probes.csv"), results.table("ecg.csv")
        names = results.names[: _MOST_TRACED if probes else 0]
        traces = [self._trace(probes, "probe", name, results.label(name)) for name in names]
        return traces + ([self._trace(ecg, "electrode", "potential", "pseudo-ECG")] if ecg else [])

    def _trace(self, table: Columns, source: str, column: str, label: str) -> dict[str, Any]:
        numbers, curves = np.unique(table[source]), []
        if len(numbers) > MOST_CURVES:
            self.omissions.append(f"It traces {MOST_CURVES} of {len(numbers):,} {source}s.")
        for number in numbers[:MOST_CURVES]:
            t, values = (table[key][table[source] == number] for key in ("t", column))
            if len(t) > _MOST_ON_TRACE:
                self.omissions.append("Long traces keep the extremes of each short stretch.")
                t, values = t[kept := _extremes(values)], values[kept]
            name = self._results.legend_of(source, number)
            curves.append({"name": name, "t": _packed(t), "y": _packed(values)})
        return {"label": label, "curves": curves}


def _extremes(values: np.ndarray) -> np.ndarray:
    stretches = np.array_split(np.arange(len(values)), _MOST_ON_TRACE // 2)
    peaks = [own[[values[own].argmin(), values[own].argmax()]] for own in stretches]
    return np.unique([(0, len(values) - 1), *peaks])
