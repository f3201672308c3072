"""A panel of a picture, with its axes, lines and text, in Matplotlib's style but drawn by Pillow.

Matplotlib takes longer to load and to set up its axes than a small run takes to solve.
"""

import functools
import io
import math
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from ..process.cache import remembered, version_of
from .scales import Limits, tick_labels, ticks_of

# Sizes are in points. These are Matplotlib's defaults.
MEDIUM, SMALL = 10.0, 8.33
_SPINE, _TICK, _LABEL_GAP, _TITLE_GAP = 0.8, 3.5, 4.0, 6.0
CURVE_COLOURS = (
    *("#1f77b4", "#ff7f0e", "#2ca02c", "#d62728", "#9467bd"),
    *("#8c564b", "#e377c2", "#7f7f7f", "#bcbd22", "#17becf"),
)
_SUBPIXELS = 3  # along each side of a pixel, which smooth a line's edges
_GAP_COLOUR = 217, 217, 217, 255


def _from_matplotlib() -> tuple[np.ndarray, bytes]:
    import matplotlib

    font = Path(matplotlib.get_data_path(), "fonts/ttf/DejaVuSans.ttf").read_bytes()
    return matplotlib.colormaps["viridis"](np.linspace(0, 1, 256), bytes=True), font


_VIRIDIS, _FONT = remembered(_from_matplotlib, "style", version_of("matplotlib"))
_PALETTE = np.vstack([_VIRIDIS, _GAP_COLOUR]).astype(np.uint8).view(np.uint32)


def colours_of(values: np.ndarray, limits: Limits) -> np.ndarray:
    """RGBA bytes in rows, with grey for NaN."""
    (low, high), count = limits, len(_VIRIDIS)
    levels = ((values - low) * (count / (high - low))).clip(0, count - 1)
    levels[np.isnan(levels)] = count
    return _PALETTE.take(levels.astype(np.intp)).view(np.uint8).reshape(-1, 4)


@functools.cache
def _font(pixels: float) -> ImageFont.FreeTypeFont:
    return ImageFont.truetype(io.BytesIO(_FONT), pixels)


class Panel:
    """`box` has its left, top, right and bottom in the image. Points are rows of x and y."""

    def __init__(self, image: Image.Image, box: tuple[int, int, int, int], dpi: int) -> None:
        self._image, self.box, self._dpi, self._point = image, box, dpi, dpi / 72
        self.size = box[2] - box[0], box[3] - box[1]
        self.limits: list[Limits] = [(0.0, 1.0), (0.0, 1.0)]  # of x and of y
        self.opacity = 1.0  # of what is pasted
        self._margins = [0.0, 0.0]  # the pixels that each axis's ticks and numbers take

    def _pixels(self, points: np.ndarray) -> np.ndarray:
        (low, high), (left, top, right, bottom) = np.transpose(self.limits), self.box
        return (left, bottom) + (points - low) / (high - low) * (right - left, top - bottom)

    def paste(self, colours: np.ndarray) -> None:
        """RGBA bytes of just the panel's size, with the lowest row first."""
        image = Image.fromarray(colours[::-1])
        mask = image.getchannel("A").point(lambda alpha: round(alpha * self.opacity))
        self._image.paste(image, self.box, mask)

    def plot(self, points: np.ndarray, colour: Any, width: float = 1.5, dots: float = 0) -> None:
        """A line with a gap at each NaN; and dots of this diameter."""
        ends = np.stack([points[:-1], points[1:]], axis=1)[: None if width else 0]
        self.strokes(ends, [colour] * len(ends), width)
        if dots:
            self.strokes(np.stack([points, points], axis=1), [colour] * len(points), dots)

    def strokes(self, ends: np.ndarray, colours: Iterable[Any], width: float) -> None:
        """Straight lines with round ends, from (lines, 2, 2). Later ones cover earlier ones."""
        ends, radius = self._pixels(ends), width * self._point / 2
        is_shown = np.isfinite(ends).all(axis=(1, 2))
        corners = ends[is_shown].reshape(-1, 2)
        low = np.floor(corners.min(axis=0, initial=np.inf) - radius).clip(0)
        high = np.ceil(corners.max(axis=0, initial=-np.inf) + radius).clip(max=self._image.size)
        if not (low < high).all():
            return
        left, top, right, bottom = map(int, (*low, *high))
        part = self._image.crop((left, top, right, bottom))
        size = _SUBPIXELS * part.width, _SUBPIXELS * part.height
        pen = ImageDraw.Draw(part := part.resize(size, Image.Resampling.NEAREST))
        r, lines = _SUBPIXELS * radius - 0.5, (_SUBPIXELS * (ends - low)).reshape(-1, 4).tolist()
        for line, colour, shown in zip(lines, colours, is_shown, strict=True):
            if shown:
                pen.line(line, colour, round(2 * r + 1))
                for x, y in (line[:2], line[2:]):
                    pen.ellipse((x - r, y - r, x + r, y + r), colour)
        self._image.paste(part.reduce(_SUBPIXELS), (left, top))

    def annotate(self, text: str, point: np.ndarray, offset: np.ndarray, size: float) -> None:
        """Its middle lies `offset` points from the point."""
        x, y = self._pixels(point) + self._point * offset * (1, -1)
        self._write(text, x, y, "mm", size)

    def _write(self, text: str, x: float, y: float, anchor: str, size: float = MEDIUM) -> None:
        font = _font(size * self._point)
        ImageDraw.Draw(self._image).text((x, y), text, "black", font, anchor)

    def title(self, text: str) -> None:
        left, top, right, _ = self.box
        self._write(text, (left + right) / 2, top - _TITLE_GAP * self._point, "ms")

    def outline(self) -> None:
        (left, top, right, bottom), width = self.box, round(_SPINE * self._point)
        around = left - width, top - width, right + width - 1, bottom + width - 1
        ImageDraw.Draw(self._image).rectangle(around, outline="black", width=width)

    def axis(self, axis: int, *, is_key: bool = False) -> None:
        """Its ticks and their numbers. Those of a colour bar stand on its right."""
        (left, top, right, bottom), pen = self.box, ImageDraw.Draw(self._image)
        count = 3 * self.size[axis] / self._dpi * (1 if axis else 0.7)  # Numbers are wide.
        ticks = ticks_of(self.limits[axis], int(np.clip(count, *((2, 8) if is_key else (1, 6)))))
        texts, common = tick_labels(ticks, np.ptp(self.limits[axis]))
        font, tick, width = _font(MEDIUM * self._point), _TICK * self._point, _SPINE * self._point
        edge, way = (bottom, 1) if axis == 0 else (right, 1) if is_key else (left - 1, -1)
        places = self._pixels(np.column_stack([ticks, ticks]))[:, axis]
        for place, text in zip(places.tolist(), texts, strict=True):
            along = round(place - width / 2), round(place - width / 2) + round(width) - 1
            across = sorted([edge, round(edge + way * tick)])
            x, y = (across, along) if axis else (along, across)
            pen.rectangle((x[0], y[0], x[1], y[1]), "black")
            if axis:
                self._write(text, edge + 2 * way * tick, place, "lm" if is_key else "rm")
            else:
                self._write(text, place, edge + 2 * tick, "mt")
        extents = [font.getlength(text) if axis else font.size for text in texts]
        self._margins[axis] = way * (2 * tick + max(extents, default=0))
        if axis:
            self._write(common, left, top - tick, "ls", SMALL)
        else:
            self._write(common, right, bottom + self._margins[0] + tick, "rt")

    def label(self, axis: int, text: str) -> None:
        """Beyond the axis's numbers."""
        (left, top, right, bottom), margin = self.box, self._margins[axis]
        gap, font = _LABEL_GAP * self._point, _font(MEDIUM * self._point)
        if axis == 0:
            return self._write(text, (left + right) / 2, bottom + margin + gap / 2, "ma")
        lines = text.split("\n")
        size = math.ceil(max(map(font.getlength, lines))) + 2, round(1.2 * font.size * len(lines))
        mask = Image.new("L", size)
        for index, line in enumerate(lines):
            place = size[0] / 2, size[1] * (index + 0.5) / len(lines)
            ImageDraw.Draw(mask).text(place, line, 255, font, "mm")
        x = right + margin + gap / 2 if margin > 0 else left + margin - gap - size[1]
        corner = round(x), round((top + bottom - size[0]) / 2)
        return self._image.paste("black", corner, mask.transpose(Image.Transpose.ROTATE_90))

    def frame(self, *labels: str) -> None:
        """Its outline; and the x axis, and then the y axis, if they get a label."""
        self.outline()
        for axis, text in enumerate(labels):
            self.axis(axis)
            self.label(axis, text)
