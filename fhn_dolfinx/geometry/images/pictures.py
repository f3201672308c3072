"""Pictures, as they appear on a screen. The pages of a TIFF are slices along z."""

import warnings
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from ...errors import InputError
from .image import VALUE, Image, check_size, too_large

if TYPE_CHECKING:
    import PIL.Image

_FORMATS = ("PNG", "TIFF", "JPEG", "BMP")  # Pillow would hand some others to other programs
_LUMINANCE = np.array([299, 587, 114], np.int32)  # of red, green and blue in a thousand: ITU-R 601
_PHOTOMETRIC, _WHITE_IS_ZERO = 262, 0  # a tag of TIFF


def read(path: Path) -> Image:
    import PIL.Image

    path.stat()  # a missing file is no damaged one
    try:
        with (
            warnings.catch_warnings(action="ignore"),
            path.open("rb") as stream,  # by its name, Pillow scrambles a TIFF that is turned
            PIL.Image.open(stream, formats=_FORMATS) as file,
        ):
            count = getattr(file, "n_frames", 1) if file.format == "TIFF" else 1
            pages, size = [], None
            for index in range(count):
                file.seek(index)
                check_size((*file.size, count)[: 2 + (count > 1)])
                if (size := size or (file.size, file.mode)) != (file.size, file.mode):
                    raise InputError(
                        "its pages differ in size or kind. Save one image, or a stack."
                    )
                pages.append(_page(file))
    except PIL.Image.DecompressionBombError as error:
        raise too_large("it has too many pixels") from error
    except (OSError, SyntaxError, ValueError) as error:
        raise InputError(
            f"it is cut short, or no picture in {', '.join(_FORMATS)}. Save it again as PNG."
        ) from error
    brightness, labels, colours = (
        np.stack([np.flipud(part).T for part in parts], axis=-1)
        for parts in zip(*pages, strict=True)
    )
    image = Image({VALUE: brightness}, in_cells={VALUE}, is_sheet=True, labels=labels)
    image.axes = [0, 1, 2] if count > 1 else [0, 1]
    if (colours != 0x010101 * (colours & 0xFF)).any():
        image.labels = colours
        image.names = {colour: f"#{colour:06x}" for colour in np.unique(colours)[:4096].tolist()}
    return image


def _page(file: "PIL.Image.Image") -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each pixel's brightness over white, its grey level, and its colour as 0xRRGGBB."""
    from PIL import ImageOps

    upright = ImageOps.exif_transpose(file)
    if upright.mode[0] in "IF":  # more than 8 bits, which a conversion would clip
        levels = np.asarray(upright)
        white = 2**16 - 1 if upright.mode.startswith("I;16") or file.format == "PNG" else 1
        if white > 1 and getattr(file, "tag_v2", {}).get(_PHOTOMETRIC) == _WHITE_IS_ZERO:
            levels = white - levels
        return levels / white, levels, np.broadcast_to(np.int32(0), levels.shape)
    channels = np.asarray(upright.convert("RGBA"))
    opacity, is_shown = channels[..., 3] / 255, channels[..., 3] >= 128
    brightness = channels[..., :3] @ _LUMINANCE / 255_000 * opacity + (1 - opacity)
    colours = channels[..., :3] @ np.array([2**16, 2**8, 1], np.int32)
    return brightness, channels[..., 0] * is_shown, colours * is_shown
