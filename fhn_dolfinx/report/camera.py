"""How a domain lies on the page: its projection, its size and its axes."""

import itertools
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from .frames import Frames

_ELEVATION, _AZIMUTH = np.radians([25, -62])
_ROOM, _ROOM_OF_STRIP, _GRAPH = (3.6, 3.3), (7.0, 3.3), (3.6, 2.4)  # inches
_STRIP, _MOST_SLENDER = 3, 12  # ratios of the sides. Beyond the second, a picture is stretched
_FRAME: dict[str, Any] = {"color": "0.45", "linewidth": 0.7, "clip_on": False}


class Camera:
    """In 3D, it looks from above, from the side of low y, and without perspective."""

    def __init__(self, frames: Frames, dpi: int) -> None:
        self.dpi, self._dimension = dpi, frames.ambient_dimension
        spans = np.ptp(frames.box, axis=0)
        margins = np.where(spans > 1e-9 * spans.max(), 0, spans.max() / 50)  # where it is flat
        self._box = frames.box + np.outer([-1, 1], margins)
        self.is_spatial = self._dimension == 3
        self._axes = np.diag([1.0, 1.0, 0.0])
        if self.is_spatial:
            right = np.array([-np.sin(_AZIMUTH), np.cos(_AZIMUTH), 0])
            level = np.array([np.cos(_AZIMUTH), np.sin(_AZIMUTH), 0])
            away = -np.cos(_ELEVATION) * level - [0, 0, np.sin(_ELEVATION)]
            self._axes = np.array([right, np.cross(right, away), away])
        corners = self.project(np.array(list(itertools.product(*self._box.T))))
        self._low, self._spans = corners.min(axis=0), np.ptp(corners, axis=0)
        inches = np.array(_GRAPH)
        if self._dimension > 1:
            ratio = np.clip(self._spans[0] / self._spans[1], 1 / _MOST_SLENDER, _MOST_SLENDER)
            width, height = _ROOM_OF_STRIP if ratio > _STRIP else _ROOM
            inches = min(width / ratio, height) * np.array([ratio, 1])
        self.size = round(inches[0] * dpi), round(inches[1] * dpi)

    def project(self, points: np.ndarray) -> np.ndarray:
        """To the coordinates of the panel, and a depth."""
        return (self._axes @ points.T).T

    def on_screen(self, points: np.ndarray) -> np.ndarray:
        """Column, row and depth, in pixels whose centres are whole numbers."""
        density = np.divide(self.size, self._spans[:2])
        return (self.project(points) - self._low) * [*density, density[0]] - [0.5, 0.5, 0]

    def frame(self, axes: Axes) -> None:
        low, high = self._low, self._low + self._spans
        axes.set(xlim=(low[0], high[0]), xlabel="x")
        if self._dimension > 1:
            axes.set(ylim=(low[1], high[1]), ylabel="y")
        if self.is_spatial:
            axes.set_axis_off()
            self._draw_box(axes)

    def _draw_box(self, axes: Axes) -> None:
        (x0, y0, z0), (x1, y1, z1) = self._box
        behind = [(x0, y0, z0), (x0, y1, z0), (x1, y1, z0), (x0, y1, z0), (x0, y1, z1)]
        axes.plot(*self.project(np.array(behind)).T[:2], color="0.8", linewidth=0.7, zorder=0)
        edges = [(x0, y0, z0), (x1, y0, z0), (x0, y0, z0)]
        for axis, outward in enumerate([(-0.45, -0.9), (0.9, -0.45), (-1, 0)]):
            self._draw_axis(axes, axis, np.array(edges[axis]), np.array(outward))

    def _draw_axis(self, axes: Axes, axis: int, start: np.ndarray, outward: np.ndarray) -> None:
        def place(value: float) -> tuple[float, float]:
            x, y, _ = self.project(np.where(np.arange(3) == axis, value, start))
            return x, y

        def write(text: str, value: float, distance: float, size: str) -> None:
            axes.annotate(
                text,
                place(value),
                tuple(distance * outward),
                textcoords="offset points",
                annotation_clip=False,
                ha="center",
                va="center",
                size=size,
            )

        low, high = self._box[:, axis]
        inches = np.linalg.norm(np.subtract(place(high), place(low))) / self._spans[0]
        inches *= self.size[0] / self.dpi
        ticks = np.array(MaxNLocator(max(1, min(4, int(2 * inches)))).tick_values(low, high))
        slack = 1e-3 * (high - low)
        ticks = ticks[(ticks > low - slack) & (ticks < high + slack)][: None if inches > 0.3 else 0]
        axes.plot(*zip(place(low), place(high), strict=True), **_FRAME)
        axes.plot(*np.reshape([place(x) for x in ticks], (-1, 2)).T, ".", markersize=3, **_FRAME)
        for tick in ticks:
            write(f"{tick:g}".replace("-", "−"), tick, 13, "small")
        write("xyz"[axis], (low + high) / 2, 30, "medium")
