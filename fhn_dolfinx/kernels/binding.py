"""Calling C through cffi, which checks every argument against `c/kernels.h`."""

import functools
import runpy
from collections.abc import Callable
from pathlib import Path
from typing import Any

import cffi
import numpy as np

from ..process.cache import cache_folder, digest, is_sound, publish, workshop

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
def ffi() -> Any:
    """Parsing the header takes a tenth of a second, so the cache keeps what cffi makes of it."""
    header = kernel_source("kernels.h")
    path = cache_folder() / f"header_{digest(header, cffi.__version__)}.py"
    if not is_sound(path):
        declarations = cffi.FFI()
        declarations.cdef(header)
        declarations.set_source(path.stem, None)
        with workshop() as scratch:
            publish(Path(declarations.compile(tmpdir=str(scratch))), path)
    return runpy.run_path(str(path))["ffi"]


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
