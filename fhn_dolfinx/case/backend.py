"""Which solver takes a case: the plain one on UFL forms, or the one with compiled kernels."""

import re

from ..errors import InputError
from .schema import Case
from .settings import PetscOptions

_WATCHING = re.compile(r"(^|_)(monitor|view|converged_reason|converged_rate)(_|$)")


def petsc_options(case: Case) -> PetscOptions:
    """Without their dashes. PETSc has no value that turns a monitor off, so such a key goes."""
    options = {key.lstrip("-"): value for key, value in case.solver.petsc.items()}
    return {key: x for key, x in options.items() if not (x is False and only_watches(key))}


def only_watches(option: str) -> bool:
    return bool(_WATCHING.search(option))


def backend_of(case: Case) -> str:
    steering = [key for key in petsc_options(case) if not only_watches(key)]
    if steering and case.solver.backend == "kernels":
        raise InputError(
            f"solver.petsc.{steering[0]}: the kernels choose their own solvers, and take only "
            'monitors. Remove this option, or set solver.backend = "forms".'
        )
    is_plain = steering or case.time.method == "leapfrog"
    return case.solver.backend or ("forms" if is_plain else "kernels")
