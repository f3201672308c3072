"""Pictures, as they appear on a screen. Their content tells their format, and not their suffix."""

import warnings
from pathlib import Path

import numpy as np

from ...errors import InputError, warn
from . import tiff
from .image import VALUE, Image, check_size, too_large
from .pixels import ORIENTATION, Plane, image_of, of_pillow

_FORMATS = ("PNG", "JPEG", "BMP")  # Pillow would hand some others to other programs
_BIT_DEPTH = 24  # the byte of a PNG that holds it


def read(path: Path) -> Image:
    import PIL.Image

    with path.open("rb") as stream:
        is_tiff = stream.read(2) in (b"II", b"MM")
    try:
        with warnings.catch_warnings(action="ignore"):
            stacks = tiff.stacks_of(path) if is_tiff else {VALUE: [_plane(path)]}
            image = image_of(stacks)
    except PIL.Image.DecompressionBombError as error:
        raise too_large("it has too many pixels") from error
    except (OSError, SyntaxError, ValueError, RuntimeError) as error:
        raise InputError(
            f"it is cut short, or no picture in TIFF, {', '.join(_FORMATS)}. Save it again as PNG."
        ) from error
    if any(plane.is_inverted for stack in stacks.values() for plane in stack):
        warn(
            f"{path}: it stores white as 0, and is read as it looks: a stored 0 is bright, and is "
            "tissue in a mask. For the stored values, save it as min-is-black."
        )
    return image


def _plane(path: Path) -> Plane:
    import PIL.Image

    with PIL.Image.open(path, formats=_FORMATS) as file:
        check_size(file.size)
        if file.format != "PNG":
            return of_pillow(file)
        if getattr(file, "is_animated", False):
            raise InputError("it is an animation. Save one frame, or a stack as TIFF.")
        data = path.read_bytes()
        if data[_BIT_DEPTH] == 8 or file.mode == "P":
            return of_pillow(file)
        return _png(data, file.getexif().get(ORIENTATION, 1))


def _png(data: bytes, orientation: int) -> Plane:
    """By libpng, which keeps 16 bits, and turns a transparent level or colour into alpha."""
    import imagecodecs

    samples = np.atleast_3d(imagecodecs.png_decode(data))
    full, white = np.iinfo(samples.dtype).max, 2 ** data[_BIT_DEPTH] - 1
    has_alpha = samples.shape[2] in (2, 4)
    opacity = samples[..., -1] / full if has_alpha else 1.0
    # It stretches fewer than 8 bits to 8.
    levels = samples[..., : samples.shape[2] - has_alpha] // (full // white)
    return Plane(levels, white, opacity, orientation)
