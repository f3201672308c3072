"""A figure of equal panels, laid out in whole pixels."""

import io

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from PIL import Image

from .scales import Limits
from .scene import COLOURS, Scene

DPI = 200
# In inches.
_LEFT, _RIGHT, _BOTTOM, _TOP = 0.8, 0.1, 0.5, 0.35
_BAR_GAP, _BAR, _BAR_TEXT = 0.12, 0.13, 0.78
_BOX_TEXT = 0.3  # more before the bar, in 3D
_WIDEST, _NARROWEST = 16, 2.2


def drawn(figure: Figure) -> Image.Image:
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    return Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB")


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
        self._pixels = np.ceil(np.multiply(inches, dpi))
        self.figure = Figure(figsize=tuple((self._pixels + 1e-6) / dpi), dpi=dpi)

    def _add(self, x: float, y: float, width: float, height: float) -> Axes:
        box = np.round([x, y, width, height]) / np.tile(self._pixels, 2)
        axes = self.figure.add_axes(tuple(box))
        for axis, pixels in ((axes.xaxis, 0.7 * width), (axes.yaxis, height)):
            count = int(np.clip(3 * pixels / self._dpi, 1, 6))
            axis.set_major_locator(
                MaxNLocator(count, steps=[1, 2, 5, 10], min_n_ticks=min(count, 2))
            )
        return axes

    def blank(self, index: int) -> Axes:
        row, column = divmod(index, self.columns)
        x = column * self._pitch[0] + _LEFT + self._indent
        y = (self._rows - 1 - row) * self._pitch[1] + _BOTTOM
        return self._add(x * self._dpi, y * self._dpi, *self._camera.size)

    def panel(self, index: int, *title: str) -> Axes:
        axes = self.blank(index)
        self._camera.frame(axes)
        axes.set_title(", ".join(filter(None, title)), y=1, size="medium", parse_math=False)
        return axes

    def key(self, axes: Axes, label: str, limits: Limits) -> None:
        """Say what the panel shows: by a colour bar of its height, or on a graph's axis."""
        if self._is_coloured:
            box = axes.bbox
            axes = self._add(box.x1 + self._gap * self._dpi, box.y0, _BAR * self._dpi, box.height)
            ticks = MaxNLocator(int(np.clip(3 * box.height / self._dpi, 2, 8)), steps=[1, 2, 5, 10])
            self.figure.colorbar(ScalarMappable(Normalize(*limits), COLOURS), axes, ticks=ticks)
            axes.yaxis.get_offset_text().set(ha="left", size="small")
            is_low = box.height / self._dpi < len(label) / 13
            label = label.replace(" ", "\n", 2) if is_low else label
        axes.ticklabel_format(axis="y", scilimits=(-3, 5))  # longer numbers would not fit
        axes.set_ylabel(label, parse_math=False)
