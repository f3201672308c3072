"""A picture of equal panels, laid out in whole pixels."""

import io

import numpy as np
from PIL import Image

from .panel import Panel, colours_of
from .scales import Limits
from .scene import Scene

DPI = 200
# In inches.
_LEFT, _RIGHT, _BOTTOM, _TOP = 0.8, 0.1, 0.5, 0.35
_BAR_GAP, _BAR, _BAR_TEXT = 0.12, 0.13, 0.78
_BOX_TEXT = 0.3  # more before the bar, in 3D
_WIDEST, _NARROWEST = 16, 2.2


def png(image: Image.Image) -> bytes:
    image.save(buffer := io.BytesIO(), "PNG", compress_level=3, dpi=(DPI, DPI))
    return buffer.getvalue()


def jpeg(image: Image.Image) -> bytes:
    image.save(buffer := io.BytesIO(), "JPEG", quality=88)
    return buffer.getvalue()


class Sheet:
    """With `shares_bar`, only the last panel of a row has room for a colour bar."""

    def __init__(self, scene: Scene, count: int, columns: int, *, shares_bar: bool = False) -> None:
        self._camera, self._is_coloured = scene.camera, scene.is_coloured
        self._dpi = dpi = scene.camera.dpi
        width, height = np.divide(scene.camera.size, dpi)
        self._gap = _BAR_GAP + _BOX_TEXT * scene.camera.is_spatial
        bar = (self._gap + _BAR + _BAR_TEXT) * scene.is_coloured
        self._indent = max(0, _NARROWEST - width) / 2  # for a title wider than its panel
        across = _LEFT + 2 * self._indent + width + _RIGHT + bar * (not shares_bar)
        self._pitch = across, _BOTTOM + height + _TOP
        self.columns = max(
            1, min(count, columns, int(_WIDEST // (across - bar * (not shares_bar))))
        )
        self._rows = -(-count // self.columns)
        inches = self.columns * across + bar * shares_bar, self._rows * self._pitch[1]
        across, down = np.ceil(np.multiply(inches, dpi)).astype(int).tolist()
        self.image = Image.new("RGB", (across, down), "white")

    def _add(self, left: float, bottom: float, width: float, height: float) -> Panel:
        left, bottom = round(left), round(bottom)
        box = left, bottom - round(height), left + round(width), bottom
        return Panel(self.image, box, self._dpi)

    def blank(self, index: int) -> Panel:
        row, column = divmod(index, self.columns)
        x = column * self._pitch[0] + _LEFT + self._indent
        y = (row + 1) * self._pitch[1] - _BOTTOM
        return self._add(x * self._dpi, y * self._dpi, *self._camera.size)

    def panel(self, index: int, *title: str) -> Panel:
        panel = self.blank(index)
        self._camera.frame(panel)
        panel.title(", ".join(filter(None, title)))
        return panel

    def key(self, panel: Panel, label: str, limits: Limits) -> None:
        """Say what the panel shows: by a colour bar of its height, or on a graph's axis."""
        if self._is_coloured:
            (*_, right, bottom), height = panel.box, panel.size[1]
            panel = self._add(right + self._gap * self._dpi, bottom, _BAR * self._dpi, height)
            colours = colours_of((np.arange(height) + 0.5) / height, (0, 1))
            panel.paste(colours[:, None].repeat(panel.size[0], axis=1))
            panel.limits[1] = limits
            panel.outline()
            panel.axis(1, is_key=True)
            is_low = height / self._dpi < len(label) / 13
            label = label.replace(" ", "\n", 2) if is_low else label
        panel.label(1, label)
