"""Regular grids of values from files: arrays, pictures, spreadsheets and voxel images."""

from collections.abc import Callable
from pathlib import Path

from ...errors import InputError
from . import npy, pictures, sheets, vtk
from .image import Image

READERS: dict[str, Callable[[Path], Image]] = {
    ".npy": npy.read,
    **dict.fromkeys((".png", ".tif", ".tiff", ".jpg", ".jpeg", ".bmp"), pictures.read),
    ".vti": vtk.read_xml,
    ".vtk": vtk.read_legacy,
    **dict.fromkeys((".csv", ".tsv", ".txt"), sheets.read),
}


def read_image(path: Path) -> Image:
    if (reader := READERS.get(path.suffix.lower())) is None:
        raise InputError(
            f'"{path.suffix}" is no format of a grid. Use one of {", ".join(READERS)}. For an '
            "array of a mesh file, name the file in mesh.data, and give `array` alone."
        )
    return reader(path)
