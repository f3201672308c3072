"""The limit τ λ_max(M⁻¹K) < 1 on the step of the published scheme."""

import numpy as np

from ..errors import InputError
from ..solvers.solver import LeftSide
from ..space.unknown import Unknown
from ..system.system import System

_DIGITS = 4  # of the stable step, as it is printed
# Lanczos has settled when ten iterations change the estimate by so little. Its solves are tighter.
_MAX_ITERATIONS, _SPAN, _SETTLED = 400, 10, 1e-7


def check_leapfrog(system: System, longest: float) -> None:
    diffusing = [unknown for unknown in system.unknowns if unknown.diffuses]
    eigenvalue = max((largest_eigenvalue(system, unknown) for unknown in diffusing), default=0)
    if longest * eigenvalue >= 1:
        # Rounded down, so that the step can be used as printed.
        limit = (1 - _SETTLED) / eigenvalue
        digit = 10 ** (np.floor(np.log10(limit)) + 1 - _DIGITS)
        raise InputError(
            f"time.method: leapfrog is unstable here: it needs τ λ_max < 1, but τ = "
            f"{longest:.4g} and λ_max = {eigenvalue:.4g}. The largest stable step is "
            f'{limit // digit * digit:.4g}. Use time.method = "stabilised" or "bdf", which take '
            "any step, or set time.allow_unstable = true to watch it blow up."
        )


def largest_eigenvalue(system: System, unknown: Unknown) -> float:
    """By Lanczos's iteration in the inner product of M."""
    space, row, owned = system.space, unknown.row, system.space.owned
    mass, zero = system.mass_solver([unknown], {}), system.vector()

    def dot(a: np.ndarray, b: np.ndarray) -> float:
        return space.comm.allreduce(float(a[:owned] @ b[:owned]))

    # The first vector is noise, and the same on any number of ranks.
    scaled = space.coordinates / np.ptp(space.domain.bounding_box, axis=0).max()
    load = np.sin(1e4 * (scaled**2 + scaled) @ np.sqrt([1, 2, 3]) + 1)
    previous, estimates = np.zeros(space.size), [0.0] * _SPAN
    diagonal: list[float] = []
    beside: list[float] = []
    for _ in range(_MAX_ITERATIONS):
        vector, stiff = system.vector(), system.vector()
        mass.solve(LeftSide(0.0), {row: load}, vector, _SETTLED**2)
        norm = np.sqrt(max(dot(vector[row], load), 0.0))
        if norm <= _SETTLED * estimates[-1]:
            break
        vector, current = vector / norm, load / norm
        space.halo.update(vector[row])
        system.solver.multiply(zero, 1.0, vector, stiff)
        space.halo.gather(stiff[row])
        beside += [norm] if diagonal else []
        diagonal.append(dot(vector[row], stiff[row]))
        load, previous = stiff[row] - diagonal[-1] * current - norm * previous, current
        estimates.append(float(np.linalg.eigvalsh(np.diag(diagonal) + np.diag(beside, -1))[-1]))
        if estimates[-1] - estimates[-_SPAN] <= _SETTLED * estimates[-1]:
            break
    return estimates[-1]
