"""The largest eigenvalue of M⁻¹K, which limits the step of the published scheme."""

import numpy as np

from .field_solver import FieldOperator

_MAX_ITERATIONS = 400
_SETTLED = 1e-7


def largest_eigenvalue(operator: FieldOperator) -> float:
    """Lanczos iteration in the inner product of M."""
    space, owned = operator.space, operator.space.owned
    if not operator.cells.rate:
        return 0.0
    operator.c = 0.0
    mass_solver, zero = operator.matrix_free_solver(1e-10, {}), np.zeros(space.size)

    def dot(a: np.ndarray, b: np.ndarray) -> float:
        return space.comm.allreduce(float(a[:owned] @ b[:owned]))

    # Rough, and the same on any number of ranks.
    scaled = space.coordinates[:owned] / np.ptp(space.domain.bounding_box, axis=0).max()
    load = np.sin(1e4 * (scaled**2 + scaled) @ [1.0, 1.7, 2.3] + 1)
    previous, vector = np.zeros(owned), np.zeros(space.size)
    diagonal: list[float] = []
    beside: list[float] = []
    estimates = [0.0] * 10
    for _ in range(_MAX_ITERATIONS):
        load[operator.fixed] = 0
        vector[:owned] = mass_solver.solve(load)
        norm = np.sqrt(max(dot(vector, load), 0.0))
        if norm <= 1e-8 * estimates[-1]:
            break
        vector /= norm
        current, stiff = load / norm, np.zeros(space.size)
        space.halo.update(vector)
        operator.add(zero, 1.0, vector, stiff)
        space.halo.gather(stiff)
        beside += [norm] if diagonal else []
        diagonal.append(dot(vector, stiff))
        load, previous = stiff[:owned] - diagonal[-1] * current - norm * previous, current
        estimates.append(float(np.linalg.eigvalsh(np.diag(diagonal) + np.diag(beside, -1))[-1]))
        if estimates[-1] - estimates[-10] <= _SETTLED * estimates[-1]:
            break
    return estimates[-1]
