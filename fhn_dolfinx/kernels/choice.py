"""Which operator suits which cells. `benchmarks/kernels.py operators` times them."""

from ..space.discretisation import Discretisation
from ..space.metric import Metric
from .batches import Batches
from .cell_operator import CellOperator, FactorisingOperator
from .operators import Operator
from .sparse_operator import SparseOperator

_MOST_FACTORISED = 20  # nodes of a cell. With more, reading its factors costs what they save


def operator_of(batches: Batches, metric: Metric) -> Operator:
    return operator_kind(batches.space)(batches, metric)


def operator_kind(space: Discretisation) -> type[Operator]:
    if (
        space.domain.shape not in ("triangle", "tetrahedron")
        or space.element.dim > _MOST_FACTORISED
    ):
        return CellOperator
    is_linear = space.degree == 1 and space.domain.affine
    return SparseOperator if is_linear else FactorisingOperator
