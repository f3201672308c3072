"""Calling C through cffi, which checks every argument against `c/kernels.h`."""

import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any

import cffi
import numpy as np

C_TYPES = {
    np.dtype(kind): name
    for kind, name in (
        (np.bool_, "char"),
        (np.int32, "int"),
        (np.int64, "long"),
        (np.float32, "float"),
        (np.float64, "double"),
    )
}
_ARRAY_TYPES = {kind: f"{name}[]" for kind, name in C_TYPES.items()}


def kernel_source(*names: str) -> str:
    folder = Path(__file__).with_name("c")
    return "\n".join((folder / name).read_text(encoding="utf-8") for name in names)


@functools.cache
def ffi() -> cffi.FFI:
    declarations = cffi.FFI()
    declarations.cdef(kernel_source("kernels.h"))
    return declarations


def pointer(array: np.ndarray | None) -> Any:
    """To a contiguous array, with its type. A struct that takes it does not keep the array."""
    return ffi().NULL if array is None else ffi().from_buffer(_ARRAY_TYPES[array.dtype], array)


class Library:
    """Its attributes are the functions of the header. They take arrays, and None for null."""

    def __init__(self, path: Path) -> None:
        self.raw = ffi().dlopen(str(path))

    def __getattr__(self, name: str) -> Callable[..., None]:
        library = self.raw  # it is unloaded once nothing refers to it

        def call(*arguments: Any) -> None:
            getattr(library, name)(
                *[pointer(x) if x is None or isinstance(x, np.ndarray) else x for x in arguments]
            )

        setattr(self, name, call)
        return call
