"""A rank's cells as the C kernels see them: in batches, with tables of the reference cell."""

import math
from collections.abc import Mapping, Sequence
from functools import cached_property

import basix
import numpy as np

from ..geometry import shapes
from ..space.discretisation import Discretisation
from ..space.window import Window
from . import compiler
from .alignment import aligned, aligned_zeros
from .binding import C_TYPES, Library, ffi, kernel_source, pointer
from .c_text import c_sizes


class Kernel:
    """Compiled code, and the arrays that its `struct data` points to.

    `count` is what its loops run over: batches of cells, or rows.
    """

    def __init__(self, library: Library, arrays: Mapping[str, np.ndarray], count: int) -> None:
        self.library, self.count = library, count
        self.arrays = {name: aligned(values) for name, values in arrays.items()}
        self._pointers = ffi().new("void *[]", list(map(pointer, self.arrays.values())))
        self.data = ffi().cast("struct data *", self._pointers)

    @classmethod
    def compiled(
        cls,
        builder: compiler.Compiler,
        real: type[np.floating],
        sizes: Mapping[str, int],
        arrays: Mapping[str, np.ndarray],
        code: str,
        count: int,
    ) -> "Kernel":
        """Floating-point arrays are converted to `real`."""
        arrays = {name: _typed(values, real) for name, values in arrays.items()}
        members = (f"const {C_TYPES[values.dtype]} *{name};" for name, values in arrays.items())
        source = [
            c_sizes(**sizes),
            f"typedef {C_TYPES[np.dtype(real)]} real;",
            f"struct data {{ {' '.join(members)} }};",
            kernel_source("lanes.h"),
            code,
        ]
        return cls(builder.kernel("\n".join(source)), arrays, count)

    def with_arrays(self, arrays: Mapping[str, np.ndarray], count: int) -> "Kernel":
        return Kernel(self.library, {**self.arrays, **arrays}, count)


def _typed(values: np.ndarray, real: type[np.floating]) -> np.ndarray:
    return values.astype(real, copy=False) if values.dtype.kind == "f" else values


class Batches:
    """On tensor-product cells, nodes are in lexicographic order and tables cover one axis."""

    def __init__(self, space: Discretisation, real: type[np.floating] = np.float64) -> None:
        self.space, self.compiler = space, compiler.Compiler(space.comm, space.clock)
        self.real = real
        domain, rule = space.domain, space.rule
        self.lanes = compiler.TARGET.lanes * (2 if real is np.float32 else 1)
        spare = np.full(self.lanes, domain.owned_cells)
        self._cells = np.append(space.cell_order, spare)[self._arranged(domain.owned_cells)]
        self.count = len(self._cells) // self.lanes
        self.tensor = rule.axis is not None
        self.order = np.arange(space.element.dim)
        self.axis_rule = rule.axis or rule
        element, axis_order = space.element, self.order
        if self.tensor:
            self.order = np.lexsort(space.element.points.round(12).T[::-1])
            element = basix.create_element(
                basix.ElementFamily.P,
                basix.CellType.interval,
                space.degree,
                basix.LagrangeVariant.gll_warped,
            )
            axis_order = np.argsort(element.points[:, 0])
        self.values = shapes.basis(element, self.axis_rule.points)[:, axis_order]
        self.gradients = shapes.basis_gradients(element, self.axis_rule.points)[..., axis_order]

    @cached_property
    def single(self) -> "Batches":
        """The same cells in single precision."""
        return Batches(self.space, np.float32)

    def _arranged(self, cells: int) -> np.ndarray:
        """The place of the cell in each slot. Numbers from `cells` on fill the last batches."""
        slots = np.arange(-(-cells // self.lanes) * self.lanes)
        # Lanes on cells far apart never wait for each other's sums. In 3D, the cache matters more.
        if self.space.domain.dimension < 3:
            return slots.reshape(self.lanes, len(slots) // self.lanes).T.ravel()
        return slots

    @cached_property
    def _slots(self) -> np.ndarray:
        """Of the cells, in the discretisation's order."""
        return np.argsort(self._arranged(self.space.domain.owned_cells))

    @cached_property
    def _shared(self) -> dict[str, np.ndarray]:
        # Single precision takes the measures relative to a typical one, to stay within its range.
        unit = self.space.unit if self.real is np.float32 else 1
        return {
            "dofs": self.batched(self.space.dofs[:, self.order], padding=None),
            "measure": self.batched(self.space.measures / unit),
            "weights": self.space.rule.weights,
            "to_points": self.values.T,
            "to_nodes": self.values,
        }

    def batched(self, values: np.ndarray, padding: float | None = 0.0) -> np.ndarray:
        """(cells, ...) as (batches, ..., lanes). Spare lanes hold `padding`, or the last cell."""
        owned = self.space.domain.owned_cells
        rows = _typed(values, self.real).take(self._cells.clip(max=owned - 1), axis=0)
        if padding is not None:
            rows[self._cells >= owned] = padding
        return aligned(np.moveaxis(rows.reshape(self.count, self.lanes, *values.shape[1:]), 1, -1))

    def kernel(
        self, sizes: Mapping[str, int], arrays: Mapping[str, np.ndarray], code: str
    ) -> Kernel:
        space = self.space
        sizes = {
            "DIM": space.domain.dimension,
            "NODES": space.element.dim,
            "POINTS": len(space.rule.weights),
            "TENSOR": self.tensor,
            "AXIS_POINTS": self.values.shape[0],
            "AXIS_NODES": self.values.shape[1],
            "COLLOCATED": space.collocated,
            "AFFINE": space.domain.affine,
            **sizes,
        }
        code = f"{kernel_source('cells.h')}\n{code}"
        arrays = {**self._shared, **arrays}
        return Kernel.compiled(self.compiler, self.real, sizes, arrays, code, self.count)

    @cached_property
    def topology(self) -> Library:
        return self.compiler.kernel(kernel_source("topology.c"))

    def places_of_nodes(self, dofs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """`first` and `places`: node i stands in `dofs.flat` at places[first[i] : first[i + 1]]."""
        first = np.append(0, np.bincount(dofs.ravel(), minlength=self.space.size).cumsum())
        places = np.empty(dofs.size, np.int32)
        self.topology.find_places(dofs.size, dofs, first.copy(), places)
        return first, places

    def restricted(self, kernel: Kernel, batched: Sequence[str], window: Window) -> Kernel:
        """On the window's cells and in its numbers. It has `batched` arrays besides the shared."""
        order = self._arranged(len(window.cells))
        slots = np.append(self._slots[window.cells], np.full(self.lanes, -1))[order]
        count, arrays = len(slots) // self.lanes, {}
        for name in ("dofs", "measure", *batched):
            old = kernel.arrays[name]
            arrays[name] = new = aligned_zeros((count, *old.shape[1:]), old.dtype)
            pack = getattr(self.topology, f"pack_{old.dtype.name}")
            width = math.prod(old.shape[1:-1])
            pack(count, width, self.lanes, slots, window.numbers, old, new)
        return kernel.with_arrays(arrays, count)
