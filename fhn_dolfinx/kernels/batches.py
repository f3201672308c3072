"""A rank's cells as the C kernels see them: in batches, with tables of the reference cell."""

import ctypes
import math
from collections.abc import Mapping, Sequence
from functools import cached_property

import basix
import numpy as np

from ..geometry import shapes
from ..geometry.domain import measures
from ..space.discretisation import Discretisation
from ..space.window import Window
from . import compiler
from .c_text import c_sizes
from .vectors import aligned, aligned_zeros

_C_TYPES = {"int32": "int", "int64": "long", "float32": "float", "float64": "double"}


class Kernel:
    """Compiled code, and the arrays that its `struct data` points to.

    `count` is what its loops run over: batches of cells, or rows.
    """

    def __init__(self, library: ctypes.CDLL, arrays: Mapping[str, np.ndarray], count: int) -> None:
        self.library, self.count = library, count
        self.arrays = {name: aligned(values) for name, values in arrays.items()}
        self._pointers = np.array([array.ctypes.data for array in self.arrays.values()], np.uintp)
        self.data: int = self._pointers.ctypes.data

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
        members = (
            f"const {_C_TYPES[values.dtype.name]} *{name};" for name, values in arrays.items()
        )
        source = [
            c_sizes(**sizes),
            f"typedef {_C_TYPES[np.dtype(real).name]} real;",
            f"struct data {{ {' '.join(members)} }};",
            compiler.kernel_source("lanes.h"),
            code,
        ]
        return cls(builder.kernel("\n".join(source)), arrays, count)

    def with_arrays(self, arrays: Mapping[str, np.ndarray], count: int) -> "Kernel":
        return Kernel(self.library, {**self.arrays, **arrays}, count)


def _typed(values: np.ndarray, real: type[np.floating]) -> np.ndarray:
    return values.astype(real, copy=False) if values.dtype.kind == "f" else values


def _measure(space: Discretisation) -> np.ndarray:
    """|J| at the collocation points of each owned cell, or once if it is constant there."""
    domain = space.domain
    points = domain.centre if domain.affine else space.rule.points
    measure = np.empty((domain.owned_cells, len(points)))
    for cells in domain.chunks(len(points)):
        measure[cells] = measures(domain.jacobians(points, cells))
    return measure


class Batches:
    """On tensor-product cells, nodes are in lexicographic order and tables cover one axis."""

    def __init__(self, space: Discretisation, exact: "Batches | None" = None) -> None:
        """Given the `exact` batches, this is their twin in single precision."""
        self.space, self.compiler = space, compiler.Compiler(space.comm, space.clock)
        self.real: type[np.floating] = np.float32 if exact else np.float64
        domain, rule = space.domain, space.rule
        self.lanes = compiler.TARGET.lanes * 8 // np.dtype(self.real).itemsize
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

        self.measure: np.ndarray = exact.measure if exact else _measure(space)
        #: Single precision takes measures relative to this one, to stay within its range.
        self.unit = 1.0
        if exact:
            mean = space.comm.allreduce(self.measure[:, 0].sum()) / domain.global_cells
            self.unit = 2.0 ** round(np.log2(mean))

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
        return {
            "dofs": self.batched(self.space.dofs[:, self.order], padding=None),
            "measure": self.batched(self.measure / self.unit),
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
        code = f"{compiler.kernel_source('cells.h')}\n{code}"
        arrays = {**self._shared, **arrays}
        return Kernel.compiled(self.compiler, self.real, sizes, arrays, code, self.count)

    @cached_property
    def _packing(self) -> ctypes.CDLL:
        return self.compiler.kernel(compiler.kernel_source("pack.c"))

    def restricted(self, kernel: Kernel, batched: Sequence[str], window: Window) -> Kernel:
        """On the window's cells and in its numbers. It has `batched` arrays besides the shared."""
        order = self._arranged(len(window.cells))
        slots = np.append(self._slots[window.cells], np.full(self.lanes, -1))[order]
        count, arrays = len(slots) // self.lanes, {}
        for name in ("dofs", "measure", *batched):
            old = kernel.arrays[name]
            arrays[name] = new = aligned_zeros((count, *old.shape[1:]), old.dtype)
            pack = compiler.c_function(self._packing, f"pack_{old.dtype.name}", "lllpppp")
            width = math.prod(old.shape[1:-1])
            pack(count, width, self.lanes, *compiler.addresses(slots, window.numbers, old, new))
        return kernel.with_arrays(arrays, count)
