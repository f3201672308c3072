"""How a domain lies on the page: its projection, its size and its axes."""

import itertools

import numpy as np

from .frames import Frames
from .panel import MEDIUM, SMALL, Panel
from .scales import ticks_of

_ELEVATION, _AZIMUTH = np.radians([25, -62])
_ROOM, _ROOM_OF_STRIP, _GRAPH = (3.6, 3.3), (7.0, 3.3), (3.6, 2.4)  # inches
_STRIP, _MOST_SLENDER = 3, 12  # ratios of the sides. Beyond the second, a picture is stretched
_FRONT, _BACK, _LINE = "#737373", "#cccccc", 0.7  # the box's colours, and its lines in points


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

    def frame(self, panel: Panel) -> None:
        """A graph sets its own y axis."""
        panel.limits = [
            (low, low + span) for low, span in zip(self._low[:2], self._spans[:2], strict=True)
        ]
        if self.is_spatial:
            self._draw_box(panel)
        else:
            panel.frame(*"xy"[: self._dimension])

    def _draw_box(self, panel: Panel) -> None:
        (x0, y0, z0), (x1, y1, z1) = self._box
        for end in (x0, y0, z0), (x1, y1, z0), (x0, y1, z1):
            panel.plot(self.project(np.array([(x0, y1, z0), end]))[:, :2], _BACK, _LINE)
        edges = [(x0, y0, z0), (x1, y0, z0), (x0, y0, z0)]
        for axis, outward in enumerate([(-0.45, -0.9), (0.9, -0.45), (-1, 0)]):
            self._draw_axis(panel, axis, np.array(edges[axis]), np.array(outward))

    def _draw_axis(self, panel: Panel, axis: int, start: np.ndarray, outward: np.ndarray) -> None:
        def places(values: np.ndarray) -> np.ndarray:
            return self.project(np.where(np.arange(3) == axis, values[:, None], start))[:, :2]

        ends = places(self._box[:, axis])
        inches = np.linalg.norm(ends[1] - ends[0]) / self._spans[0] * self.size[0] / self.dpi
        ticks = ticks_of(tuple(self._box[:, axis]), int(np.clip(3 * inches, 2, 4)))
        ticks = ticks[: None if inches > 0.3 else 0]
        panel.plot(ends, _FRONT, _LINE)
        panel.plot(places(ticks), _FRONT, 0, dots=2.5)
        for tick, place in zip(ticks, places(ticks), strict=True):
            panel.annotate(f"{tick:g}".replace("-", "−"), place, 13 * outward, SMALL)
        panel.annotate("xyz"[axis], ends.mean(axis=0), 30 * outward, MEDIUM)
