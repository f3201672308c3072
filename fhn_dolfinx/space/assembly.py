"""Block matrices from UFL forms. A rank has its own rows of the first block, then of the next."""

import dolfinx
import numpy as np
import ufl
from petsc4py import PETSc

from .discretisation import Discretisation

type Blocks = list[list[ufl.Form | None]]

_ROUNDING = 1e-15  # of a row's largest entry: a few units in the last place


class FormMatrix:
    """A matrix that is assembled again whenever the coefficients of its forms have changed."""

    def __init__(self, space: Discretisation, blocks: Blocks) -> None:
        self._forms, model = _assembled(space, blocks)
        self.matrix = _on_our_communicator(space, model, *model.getValuesCSR())
        numbering = model.getLGMap()
        own = PETSc.LGMap().create(numbering[0].indices, comm=space.comm)
        self.matrix.setLGMap(own, own)
        for part in (*numbering, model):
            part.destroy()

    def assemble(self) -> None:
        from dolfinx.fem import petsc  # slow to load

        self.matrix.zeroEntries()
        petsc.assemble_matrix(self.matrix, self._forms)
        self.matrix.assemble()


def assemble_matrix(space: Discretisation, blocks: Blocks) -> PETSc.Mat:
    """Without the zeros of which Lobatto matrices and terms on facets are full."""
    _, model = _assembled(space, blocks)
    starts, columns, values = model.getValuesCSR()
    count = len(starts) - 1
    rows, largest = np.repeat(np.arange(count), np.diff(starts)), np.zeros(count)
    np.maximum.at(largest, rows, np.abs(values))
    keep = np.abs(values) > _ROUNDING * largest[rows]
    starts = np.r_[0, np.bincount(rows[keep], minlength=count).cumsum()].astype(starts.dtype)
    matrix = _on_our_communicator(space, model, starts, columns[keep], values[keep])
    model.destroy()
    # Rounding may keep an entry and drop its mirror image, and PETSc's orderings crash on that.
    widen(matrix, matrix.transpose(PETSc.Mat()))
    return matrix


def _assembled(space: Discretisation, blocks: Blocks) -> tuple[list, PETSc.Mat]:
    from dolfinx.fem import petsc  # slow to load

    def compiled(form: ufl.Form | None) -> dolfinx.fem.Form | None:
        if isinstance(form, ufl.Form):
            return space.compiled(form)
        return None if form is None else dolfinx.fem.form(form)  # a zero, which needs no compiler

    forms = [list(map(compiled, row)) for row in blocks]
    matrix = petsc.assemble_matrix(forms)
    matrix.assemble()
    return forms, matrix


def _on_our_communicator(space: Discretisation, model: PETSc.Mat, *csr: np.ndarray) -> PETSc.Mat:
    """On the mesh's own communicator, PETSc would never free it."""
    return PETSc.Mat().createAIJ(model.getSizes(), csr=csr, comm=space.comm)


def widen(matrix: PETSc.Mat, other: PETSc.Mat) -> None:
    """Give a matrix explicit zeros wherever only the other has an entry."""
    zeros = other.duplicate()
    matrix.axpy(1.0, zeros, PETSc.Mat.Structure.UNKNOWN)  # PETSc skips a factor of 0
    zeros.destroy()
