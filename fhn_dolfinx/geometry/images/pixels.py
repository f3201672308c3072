"""From the samples of a picture to its brightness, and to its labels as a mask."""

import functools
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from ...errors import InputError
from .image import Image, Labels

if TYPE_CHECKING:
    import PIL.Image

ORIENTATION = 274  # the tag, in TIFF and in Exif
_LUMINANCE = np.array([299, 587, 114])  # of red, green and blue in a thousand: ITU-R 601
_MOST_NAMES = 4096  # a photograph has too many colours to name


@dataclass
class Plane:
    samples: np.ndarray  # (rows, columns, 1 for grey or 3 for colour)
    white: int  # 1 for signed and floating samples, which stay as they are
    opacity: np.ndarray | float = 1.0
    orientation: int = 1
    is_inverted: bool = False  # The file stores white as 0, and the samples are turned round.

    def upright(self, values: np.ndarray) -> np.ndarray:
        """[row, column] → [x, y]. The flag names the sides that the first row and column are on."""
        flag = self.orientation
        values = values if flag in (5, 6, 7, 8) else values.swapaxes(0, 1)
        return values[:: -1 if flag in (2, 3, 6, 7) else 1, :: 1 if flag in (3, 4, 7, 8) else -1]

    def brightness(self) -> np.ndarray:
        """Over white."""
        is_grey = self.samples.shape[2] == 1
        level = self.samples[..., 0] if is_grey else self.samples @ _LUMINANCE / 1000
        return self.upright(level.astype(float) / self.white * self.opacity + (1 - self.opacity))

    def shown(self) -> np.ndarray:
        """The samples, with 0 where they are mostly transparent."""
        return self.upright(np.where(np.asarray(self.opacity)[..., None] >= 0.5, self.samples, 0))


def of_pillow(file: "PIL.Image.Image") -> Plane:
    """For samples of 8 bits, of which Pillow loses nothing."""
    from PIL import ImageOps

    samples = np.asarray(ImageOps.exif_transpose(file).convert("RGBA"))
    return Plane(samples[..., :3], 255, samples[..., 3] / 255)


def image_of(stacks: dict[str, list[Plane]]) -> Image:
    """Each stack is an array, and its planes are slices along z."""
    planes = [plane for stack in stacks.values() for plane in stack]
    if len({(p.upright(p.samples).shape, p.white) for p in planes}) > 1:
        raise InputError("its pages differ in size or kind. Save one image, or a stack.")
    arrays = {key: np.stack([p.brightness() for p in own], axis=2) for key, own in stacks.items()}
    image = Image(arrays, in_cells=set(arrays), is_sheet=True)
    image.axes = [0, 1, 2] if len(planes) > len(stacks) else [0, 1]
    image.labels = functools.partial(_labels, planes)
    return image


def _labels(planes: list[Plane]) -> Labels:
    """Each pixel's grey level, or its colour as 0xRRGGBB; and the names of the colours."""
    samples, white = np.stack([plane.shown() for plane in planes], axis=2), planes[0].white
    if samples.shape[3] == 1 or (samples == samples[..., :1]).all():
        is_bilevel = white == 1 and samples.dtype.kind in "bu"  # Its white is that of 8 bits.
        return samples[..., 0] * np.uint8(255) if is_bilevel else samples[..., 0], {}
    if samples.dtype.kind != "u" or white >= 2**16:
        raise InputError(f"its colours are {samples.dtype.name}. Save a mask with 8 or 16 bits.")
    if white > 255 and not (samples % 257).any():  # 8 bits, widened: red is still #ff0000
        samples, white = samples // 257, 255
    digits = 2 if white <= 255 else 4
    colours = samples @ 16 ** (digits * np.array([2, 1, 0]))
    named = np.unique(colours)[:_MOST_NAMES].tolist()
    return colours, {colour: f"#{colour:0{3 * digits}x}" for colour in named}
