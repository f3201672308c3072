"""Matrices and vectors from UFL forms."""

import dolfinx
import numpy as np
import ufl
from petsc4py import PETSc

from .discretisation import Discretisation

_ROUNDING = 1e-15  # of a row's largest entry


def assemble_matrix(space: Discretisation, form: ufl.Form) -> PETSc.Mat:
    """Without the zeros of which Lobatto matrices and terms on facets are full."""
    from dolfinx.fem import petsc  # slow to load

    matrix = petsc.assemble_matrix(space.compiled(form))
    matrix.assemble()
    starts, columns, values = matrix.getValuesCSR()
    rows = np.repeat(np.arange(space.owned), np.diff(starts))
    largest = np.zeros(space.owned)
    np.maximum.at(largest, rows, np.abs(values))
    keep = np.abs(values) > _ROUNDING * largest[rows]
    starts = np.r_[0, np.bincount(rows[keep], minlength=space.owned).cumsum()].astype(starts.dtype)
    sizes = matrix.getSizes()
    matrix.destroy()
    matrix = PETSc.Mat().createAIJ(
        sizes, csr=(starts, columns[keep], values[keep]), comm=space.comm
    )
    # Rounding may keep an entry and drop its mirror image, and PETSc's orderings crash on that.
    widen(matrix, matrix.transpose(PETSc.Mat()))
    return matrix


def block_matrix(space: Discretisation, forms: list[list[dolfinx.fem.Form | None]]) -> PETSc.Mat:
    """With room for these forms, and on our communicator: PETSc frees nothing on the mesh's own."""
    from dolfinx.fem import petsc  # slow to load

    model = petsc.assemble_matrix(forms)
    model.assemble()
    matrix = PETSc.Mat().createAIJ(model.getSizes(), csr=model.getValuesCSR(), comm=space.comm)
    numbering = model.getLGMap()
    own = PETSc.LGMap().create(numbering[0].indices, comm=space.comm)
    matrix.setLGMap(own, own)
    matrix.setOption(PETSc.Mat.Option.KEEP_NONZERO_PATTERN, True)
    for part in (*numbering, model):
        part.destroy()
    return matrix


def widen(matrix: PETSc.Mat, other: PETSc.Mat) -> None:
    """Give a matrix explicit zeros wherever only the other has an entry."""
    zeros = other.duplicate()
    matrix.axpy(1.0, zeros, PETSc.Mat.Structure.DIFFERENT)  # PETSc skips a factor of 0
    zeros.destroy()


def fix_rows(matrix: PETSc.Mat, local_rows: np.ndarray, diagonal: float) -> None:
    rows = (matrix.getOwnershipRange()[0] + local_rows).astype(PETSc.IntType)
    matrix.zeroRowsColumns(rows, diagonal)


class FormLoad:
    """The vector of a linear form, with its ghosts not yet gathered."""

    def __init__(
        self, space: Discretisation, form: ufl.Form, time: dolfinx.fem.Constant | None
    ) -> None:
        """`time` is None if the form does not depend on it."""
        self._form, self._time = space.compiled(form), time
        self._vector = np.zeros(space.size)
        dolfinx.fem.assemble_vector(self._vector, self._form)

    def add(self, out: np.ndarray, scale: float, t: float) -> None:
        if self._time is not None:
            self._time.value = t
            self._vector[:] = 0
            dolfinx.fem.assemble_vector(self._vector, self._form)
        out += scale * self._vector
