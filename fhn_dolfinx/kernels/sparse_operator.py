"""M and K of linear simplices, assembled: a node has 24 tetrahedra, but a row of 15."""

import numpy as np

from ..space.metric import Metric
from ..space.window import Window
from .alignment import aligned_zeros
from .batches import Kernel
from .binding import kernel_source
from .c_text import c_sizes
from .cell_operator import reference_mass, stiffness_by_entry
from .operators import Operator

type Arrays = dict[str, np.ndarray]


class SparseOperator(Operator):
    """Each rank's rows are sums over its own cells, in the format of sparse.c."""

    def _kernels(self, metric: Metric) -> tuple[Kernel, Kernel, np.ndarray]:
        space, builder = self._batches.space, self._batches.compiler
        self._slice = self._batches.single.lanes
        sizes = {
            "SLICE": self._slice,
            "DIM": space.domain.dimension,
            "COLLOCATED": space.collocated,
        }
        self._library = builder.kernel(f"{c_sizes(**sizes)}\n{kernel_source('assemble.c')}")
        arrays = self._assembled(np.ascontiguousarray(metric.mean), metric.measure.copy())

        rows = np.arange(space.size)
        diagonal = arrays["starts"][rows // self._slice] + rows % self._slice
        mass, stiffness = (space.halo.combine(arrays[k][diagonal]) for k in ("mass", "stiffness"))
        jacobi = {
            "inverse_mass": (rows < space.owned) * self.unit / mass,
            "ratio": stiffness / mass / (self.rate or 1),
        }
        unused = dict.fromkeys(jacobi, np.zeros(0))
        exact = sizes, arrays | unused, kernel_source("sparse.c", "exact.c"), space.size
        single = (
            sizes,
            self._in_units(arrays) | jacobi,
            kernel_source("sparse.c", "jacobi.c", "krylov.c"),
            space.size,
        )
        return (
            Kernel.compiled(builder, np.float64, *exact),
            Kernel.compiled(builder, np.float32, *single),
            np.ones(space.size),
        )

    def _in_units(self, arrays: Arrays) -> Arrays:
        scaled = {}
        for name, unit in (("mass", self.unit), ("stiffness", self.unit * (self.rate or 1))):
            scaled[name] = aligned_zeros(arrays[name].shape, np.float32)
            np.multiply(arrays[name], 1 / unit, out=scaled[name], casting="same_kind")
        return arrays | scaled

    def _empty(self, lengths: np.ndarray) -> Arrays:
        """Room for rows of these lengths."""
        slices = np.pad(lengths, (0, -len(lengths) % self._slice)).reshape(-1, self._slice)
        starts = self._slice * np.append(0, slices.max(axis=1).cumsum())
        kinds = {"columns": np.int32, "mass": np.float64, "stiffness": np.float64}
        return {"starts": starts} | {k: aligned_zeros((starts[-1],), x) for k, x in kinds.items()}

    def _assembled(self, metric: np.ndarray, measure: np.ndarray) -> Arrays:
        batches, space = self._batches, self._batches.space
        dofs = np.ascontiguousarray(space.dofs[: len(measure)])
        cells = measure, metric, reference_mass(batches).copy(), stiffness_by_entry(batches)
        entry_of, self._lengths = np.full((2, space.size), -1, np.int32)
        links = dofs, *batches.places_of_nodes(dofs), entry_of, self._lengths
        self._library.assemble(space.size, *links, None, None, None, None, *cells)  # it counts
        arrays = self._empty(self._lengths)
        self._library.assemble(space.size, *links, *arrays.values(), *cells)
        return arrays

    def _restricted_kernels(self, window: Window) -> tuple[Kernel, Kernel]:
        lengths = self._lengths[window.nodes]
        arrays = self._empty(lengths)
        old = (self.exact.arrays[name] for name in arrays)
        rows = window.size, window.nodes, window.numbers, lengths
        self._library.select_rows(*rows, *old, *arrays.values())
        jacobi = {
            name: self.single.arrays[name][window.nodes] for name in ("inverse_mass", "ratio")
        }
        return (
            self.exact.with_arrays(arrays, window.size),
            self.single.with_arrays(self._in_units(arrays) | jacobi, window.size),
        )
