"""TIFF, by tifffile. Pages are slices along z, unless ImageJ's or OME's description differs."""

import logging
import math
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import InputError
from ..readers.scanning import not_read, truncated
from .image import VALUE, check_size
from .pixels import ORIENTATION, Plane, of_pillow

_WHITE_IS_ZERO, _BLACK_IS_ZERO, _RGB, _PALETTE = range(4)  # PhotometricInterpretation
_YCBCR, _JPEG = 6, 7  # another of those, and a Compression
_PREMULTIPLIED, _ALPHA = 1, 2  # ExtraSamples
_ALONG_Z = "ZIQ"  # tifffile's letters for depth, a sequence of pages, and an axis without a name
_IMAGEJ_SIGNED = {"cf": 0, "c0": -(2**15), "c1": 1}  # the calibration that marks signed 16 bits
# What tifffile says of odd tags, and of its own description once another program has cropped.
_HARMLESS = re.compile(r"TiffTag|<tifffile\.read_|GeoKey|shaped series")
_SAVE = "Save it as grey or RGB."


def stacks_of(path: Path) -> dict[str, list[Plane]]:
    """One for each channel and time, with names such as "channel 1"."""
    import tifffile

    with _refusing_damage(), tifffile.TiffFile(path, _multifile=False) as file:
        axes, pages = _pages(file)
        depth = next((axis for axis in reversed(axes) if axis[0] in _ALONG_Z), None)
        stacks: dict[str, list[Plane]] = {}
        places = np.ndindex(*(count for _, count in axes))
        for place, (page, samples) in zip(places, pages, strict=True):
            words = [
                f"{tifffile.TIFF.AXES_NAMES.get(axis[0], 'image')} {index + 1}"
                for axis, index in zip(axes, place, strict=True)
                if axis is not depth
            ]
            planes = _planes(page, samples)
            for index, plane in enumerate(planes):
                name = " ".join(words + [f"channel {index + 1}"] * (len(planes) > 1))
                stacks.setdefault(name or VALUE, []).append(plane)
    return stacks


@contextmanager
def _refusing_damage() -> Iterator[None]:
    """tifffile logs a missing page or strip, and goes on without it."""
    faults = []

    def note(record: logging.LogRecord) -> bool:
        if record.levelno >= logging.WARNING and not _HARMLESS.search(record.getMessage()):
            faults.append(record.getMessage().rpartition("> ")[2])
        return False

    (logger := logging.getLogger("tifffile")).addFilter(note)
    try:
        yield
    finally:
        logger.removeFilter(note)
    if faults:
        raise truncated(faults[0])


def _pages(file: Any) -> tuple[list[tuple[str, int]], list[tuple[Any, np.ndarray]]]:
    """The axes that count the planes; and each plane's page and samples, without previews."""
    pages = list(file.pages)
    if pages and all(page.is_reduced for page in pages) and pages[0].subifds:
        raise not_read("a picture that is stored below its preview", _SAVE)
    pages = [page for page in pages if not page.is_reduced] or pages[:1]
    series = [own for own in file.series if not own.keyframe.is_reduced]
    is_described = len(series) == 1 and series[0].kind not in ("generic", "uniform")
    if is_described and (pages[0].photometric <= _PALETTE or pages[0].compression == _JPEG):
        [own], page = series, series[0].keyframe
        axes = [x for x in zip(own.axes, own.shape, strict=True) if x[0] != "S" and x[1] > 1]
        # The last axes lie within a plane, whatever the description calls them.
        count = own.size // (page.size // page.imagedepth)
        while math.prod(size for _, size in axes) > count:
            axes.pop()
        _check_size(page, count)
        return axes, [(page, samples) for samples in _sliced(page, own.asarray())]
    if any(
        (own.kind == "ome" and len(series) > 1) or set(own.axes) - {*"YXS", *_ALONG_Z}
        for own in series
    ):
        raise InputError("it holds several separate images. Save one of them alone.")
    if (announced := (file.imagej_metadata or {}).get("images", 0)) > len(pages):
        raise truncated(f"ImageJ's description announces {announced} images")
    for page in pages:
        _check_size(page, len(pages) * page.imagedepth)
    planes = [(page, samples) for page in pages for samples in _sliced(page, page.asarray())]
    return [("Z", len(planes))], planes


def _check_size(page: Any, count: int) -> None:
    channels = page.samplesperpixel if page.samplesperpixel > 4 else 1  # beyond RGB and alpha
    check_size([page.imagewidth, page.imagelength, *(n for n in (count, channels) if n > 1)])


def _sliced(page: Any, values: np.ndarray) -> np.ndarray:
    """As (planes, rows, columns, samples), whether the samples are stored together or apart."""
    values = np.moveaxis(values.reshape(-1, *page.shaped), 1, -1)
    return values.reshape(-1, page.imagelength, page.imagewidth, page.samplesperpixel)


def _planes(page: Any, samples: np.ndarray) -> list[Plane]:
    """One, or one for each channel of a grey page."""
    kind, bits = page.photometric, page.bitspersample
    if samples.dtype.kind == "c" or not isinstance(bits, int):
        raise not_read("a picture of complex numbers, or of samples that differ in size", _SAVE)
    if kind == _YCBCR and page.compression == _JPEG:  # which is decoded to RGB
        kind = _RGB
    if kind > _PALETTE:
        return [_converted(page)]
    is_unsigned = samples.dtype.kind in "bu"
    white, extras = 2**bits - 1 if is_unsigned else 1, list(page.extrasamples)
    samples = samples.astype(np.uint8) if samples.dtype.kind == "b" else samples
    if kind == _RGB and samples.shape[2] == 4 and not extras:
        extras = [_ALPHA]
    opacity: np.ndarray | float = 1.0
    if alpha := next((extra for extra in extras if extra in (_PREMULTIPLIED, _ALPHA)), None):
        column = extras.index(alpha) - len(extras)
        opaque = np.iinfo(samples.dtype).max if samples.dtype.kind == "i" else white
        opacity, samples = samples[..., column] / opaque, np.delete(samples, column, axis=2)
        if alpha == _PREMULTIPLIED:
            whole = samples / np.where(opacity > 0, opacity, 1)[..., None]
            samples = np.rint(whole).clip(0, white).astype(samples.dtype) if is_unsigned else whole
    described, is_inverted = page.parent.imagej_metadata or {}, False
    # ImageJ's colour table is for display alone, and tifffile by itself marks booleans as inverted.
    if (described and kind != _RGB) or (page.parent.is_shaped and bits == 1 and kind != _PALETTE):
        kind = _BLACK_IS_ZERO
    if bits == 16 and is_unsigned and _IMAGEJ_SIGNED.items() <= described.items():
        samples, white = samples.astype(np.int32) + _IMAGEJ_SIGNED["c0"], 1
    elif kind == _WHITE_IS_ZERO and is_unsigned:
        samples, is_inverted = white - samples, True
    elif kind == _PALETTE:
        colours, white = _palette(page.colormap)
        samples = colours[samples[..., 0]]
    parts = [samples[..., :3]] if kind >= _RGB else np.split(samples, samples.shape[2], axis=2)
    orientation = page.tags.valueof(ORIENTATION, 1)
    return [Plane(part, white, opacity, orientation, is_inverted) for part in parts]


def _palette(table: np.ndarray) -> tuple[np.ndarray, int]:
    """Its colours, and their white. Writers put 8 bits into the 16 in any of three ways."""
    for factor in (257, 256, 1):
        if not (table % factor).any() and table.max() // factor <= 255:
            return table.T // factor, 255
    return table.T, 2**16 - 1


def _converted(page: Any) -> Plane:
    """Pillow knows the other colour spaces, such as CMYK and YCbCr."""
    import PIL.Image

    if page.bitspersample != 8:
        name = getattr(page.photometric, "name", page.photometric)
        raise not_read(f"the colour space {name} with {page.bitspersample} bits", _SAVE)
    # By its name, Pillow scrambles a TIFF that is turned.
    with Path(page.parent.filehandle.path).open("rb") as stream:
        file = PIL.Image.open(stream, formats=["TIFF"])
        file.seek(page.index)
        return of_pillow(file)
