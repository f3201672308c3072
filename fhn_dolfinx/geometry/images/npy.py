"""NumPy's own files."""

import math
import tokenize
from pathlib import Path

import numpy as np

from ...errors import InputError
from ..readers.scanning import truncated
from .image import VALUE, Image, check_kind


def read(path: Path) -> Image:
    with path.open("rb") as file:
        try:
            is_first = np.lib.format.read_magic(file) == (1, 0)
            header = (
                np.lib.format.read_array_header_1_0
                if is_first
                else np.lib.format.read_array_header_2_0
            )
            shape, is_fortran, dtype = header(file)
        except (ValueError, SyntaxError, tokenize.TokenError) as error:
            raise InputError("it is no file of numpy.save. Save the array with that.") from error
        check_kind(dtype, shape)
        values = np.fromfile(file, dtype, math.prod(shape))
    if values.size < math.prod(shape):
        raise truncated("the array ends early")
    return Image({VALUE: values.reshape(shape, order="F" if is_fortran else "C")})
