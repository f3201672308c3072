"""A rank's cells as the C kernels see them: in batches, with tables of the reference cell."""

import ctypes
from collections.abc import Mapping

import basix
import numpy as np

from ..geometry import shapes
from ..geometry.domain import measures
from ..space.discretisation import Discretisation
from . import compiler
from .c_text import c_sizes
from .vectors import aligned


class Kernel:
    """A compiled file of `kernels/`, and the arrays that its `struct data` points to."""

    def __init__(self, library: ctypes.CDLL, arrays: list[np.ndarray]) -> None:
        self.library, self._arrays = library, arrays
        self._pointers = np.array([array.ctypes.data for array in arrays], np.uintp)
        self.data: int = self._pointers.ctypes.data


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
        self.space, self._dtype = space, np.dtype(np.float32 if exact else np.float64)
        domain, rule = space.domain, space.rule
        self.lanes = compiler.TARGET.lanes * 8 // self._dtype.itemsize
        self.count = -(-domain.owned_cells // self.lanes)
        # Lanes on cells far apart never wait for each other's sums. In 3D, the cache matters more.
        self._cells = np.arange(self.count * self.lanes)
        if domain.dimension < 3:
            self._cells = self._cells.reshape(self.lanes, self.count).T.ravel()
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
        self._shared = {
            "dofs": self.batched(space.dofs[:, self.order], padding=None),
            "measure": self.batched(self.measure / self.unit),
            "weights": rule.weights,
            "to_points": self.values.T,
            "to_nodes": self.values,
        }

    def batched(self, values: np.ndarray, padding: float | None = 0.0) -> np.ndarray:
        """(cells, ...) as (batches, ..., lanes). Spare lanes hold `padding`, or the last cell."""
        owned = self.space.domain.owned_cells
        rows = self._typed(values)[self._cells.clip(max=owned - 1)]
        if padding is not None:
            rows[self._cells >= owned] = padding
        return aligned(np.moveaxis(rows.reshape(self.count, self.lanes, *values.shape[1:]), 1, -1))

    def _typed(self, values: np.ndarray) -> np.ndarray:
        return values.astype(self._dtype, copy=False) if values.dtype.kind == "f" else values

    def kernel(
        self, file: str, sizes: Mapping[str, int], arrays: Mapping[str, np.ndarray], code: str = ""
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
        arrays = {**self._shared, **arrays}
        members = (f"const {'int' if name == 'dofs' else 'real'} *{name};" for name in arrays)
        source = [
            c_sizes(**sizes),
            f"typedef {'float' if self._dtype == np.float32 else 'double'} real;",
            f"struct data {{ {' '.join(members)} }};",
            compiler.kernel_source("lanes.h", "cells.h"),
            code,
            compiler.kernel_source(file),
        ]
        library = compiler.Compiler(space.comm, space.clock).kernel("\n".join(source))
        return Kernel(library, [aligned(self._typed(values)) for values in arrays.values()])
