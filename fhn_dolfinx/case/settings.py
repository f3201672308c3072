"""How a case is solved, once the planner has chosen all that it left open."""

from collections.abc import Mapping
from dataclasses import dataclass

from ..model.kinetics import HIGHEST_ORDER
from ..model.node_equations import Groups

type PetscOptions = Mapping[str, bool | int | float | str]

# The next predictor multiplies what a solve leaves over by up to 2^(order + 1). At order 5 that
# allows a tolerance of about 1/64, whatever the accuracy. Those from just below that are
# called loose. At order 3, the same bound is near the loosest.
_LOOSE, _LOOSEST = 0.01, 0.08


@dataclass(frozen=True)
class Settings:
    """Names are the keys of `[space]`, `[time]` and `[solver]`. None means "does not apply"."""

    degree: int
    collocation: str
    quadrature_degree: int | None
    gradient_penalty: float
    has_nodal_reaction: bool

    end: float
    step: float | None
    intervals: int | None
    tolerance: float | None
    max_step: float | None
    method: str
    order: int | None
    reaction: str
    damping: float | None
    allow_unstable: bool

    backend: str
    solver_tolerance: float
    petsc_options: PetscOptions

    has_fronts: bool
    #: Whether no front is pulled by its far tail, so that the tissue ahead may take long steps.
    has_pushed_fronts: bool
    #: Of a cell model: its states in fast exchange, and the size of each state in a beat.
    groups: Groups
    sizes: tuple[float, ...] | None

    @property
    def has_loose_solves(self) -> bool:
        return self.solver_tolerance >= _LOOSE

    def rtol(self, order: int) -> float:
        """Of a solve in a step of this order. With fronts, it doubles for each order less."""
        tolerance = self.solver_tolerance
        if not (self.has_fronts and self.tolerance and _LOOSE <= tolerance <= _LOOSEST):
            return tolerance
        return min(tolerance * 2 ** (HIGHEST_ORDER - order), _LOOSEST)
