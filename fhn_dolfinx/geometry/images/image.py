"""What the reader of a grid returns."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np

from ...errors import InputError, suggestion

MAX_VALUES = 2**26
VALUE = "value"  # the array of a format that gives it no name

type Labels = tuple[np.ndarray, dict[int, str]]


def check_size(shape: Sequence[int]) -> None:
    """Before anything is decoded."""
    if math.prod(shape) > MAX_VALUES:
        raise too_large(f"it has {' × '.join(map(str, shape))} values")
    if not all(count > 0 for count in shape):
        raise InputError("it holds no values. Save it again.")


def too_large(fault: str) -> InputError:
    return InputError(f"{fault}, and the limit is {MAX_VALUES:,}. Make it coarser.")


@dataclass
class Image:
    """Its arrays are indexed [x, y, z]."""

    arrays: dict[str, np.ndarray]
    main: str | None = VALUE
    #: The arrays whose values fill cells of the grid. The others' lie on its points.
    in_cells: set[str] = field(default_factory=set)
    origin: np.ndarray | None = None  # of its first point, if the file says where that is
    steps: np.ndarray = field(default_factory=lambda: np.eye(3))  # a row for each index
    #: The axes along which it extends, even by a single cell. Default: all that its arrays have.
    axes: list[int] | None = None
    is_sheet: bool = False  # it has rows and columns, whatever the mesh's dimension
    #: Of a picture as a mask, whose values are brightness: the pixels' numbers, and their names.
    labels: Callable[[], Labels] | None = None
    #: For each array, the entries that the file hides, if it hides any.
    hidden: dict[str, np.ndarray] = field(default_factory=dict)

    def choose(self, name: str | None, remedy: str) -> str:
        if not self.arrays:
            raise InputError("it holds no array of single numbers. Save it with one.")
        if name is not None and name not in self.arrays:
            raise InputError(f'it has no array "{name}". {suggestion(name, self.arrays)}')
        if chosen := name or (self.main if self.main in self.arrays else None):
            return chosen
        if len(self.arrays) > 1:
            listed = ", ".join(list(self.arrays)[:20]) + ", ..." * (len(self.arrays) > 20)
            raise InputError(f"it has the arrays {listed}. {remedy}")
        return next(iter(self.arrays))


def numeric(values: np.ndarray) -> np.ndarray:
    check_kind(values.dtype, values.shape)
    if values.dtype.kind == "f" and not (is_finite := np.isfinite(values)).all():
        place = ", ".join(map(str, np.unravel_index(is_finite.argmin(), values.shape)))
        raise InputError(
            f"it is NaN or infinite in {is_finite.size - is_finite.sum():,} place(s), first at "
            f"[{place}]. Put numbers there."
        )
    return values


def check_kind(dtype: np.dtype, shape: Sequence[int]) -> None:
    if dtype.kind not in "biuf":
        raise InputError(f"it holds {dtype.name}, and no real numbers. Convert it to float.")
    if not 1 <= len(shape) <= 3:
        raise InputError(f"its shape is {tuple(shape)}. Give it one axis for each of the mesh's.")
    check_size(shape)
