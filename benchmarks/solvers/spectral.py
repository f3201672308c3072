"""The reference: cosine series in space, and Cox and Matthews's ETDRK4 in time. Boxes only."""

import time

import numpy as np
from problems import GAMMA, rates, serve
from scipy.fft import dctn, idctn


def coefficients(z, step):
    """By a mean over a circle around each z, which avoids cancellation (Kassam and Trefethen)."""
    distinct, inverse = np.unique(z, return_inverse=True)
    w = distinct[:, None] + np.exp(1j * np.pi * (np.arange(32) + 0.5) / 32)
    e = np.exp(w)
    parts = [
        (np.exp(w / 2) - 1) / w,
        (-4 - w + e * (4 - 3 * w + w**2)) / w**3,
        2 * (2 + w + e * (w - 2)) / w**3,
        (-4 - 3 * w - w**2 + e * (4 - w)) / w**3,
    ]
    return [step * part.mean(axis=1).real[inverse].reshape(z.shape) for part in parts]


def evolve(problem, modes, step):
    """u and v at the end, at the centres of a regular grid, and the seconds that took."""
    u, v = problem.initial(*problem.grid(problem.centres(modes)))
    began = time.perf_counter()
    z = -step * GAMMA * sum(k**2 for k in problem.grid(np.arange(modes) * np.pi / problem.length))
    half, whole = np.exp(z / 2), np.exp(z)
    q, first, middle, last = coefficients(z, step)

    def forces(series, v):
        du, dv = rates(idctn(series), v)
        return dctn(du), dv

    series = dctn(u)
    for _ in range(round(problem.end / step)):  # v does not diffuse: for it, this is RK4
        n0, m0 = forces(series, v)
        a = half * series + q * n0
        n1, m1 = forces(a, v + step / 2 * m0)
        n2, m2 = forces(half * series + q * n1, v + step / 2 * m1)
        n3, m3 = forces(half * a + q * (2 * n2 - n0), v + step * m2)
        series = whole * series + first * n0 + middle * (n1 + n2) + last * n3
        v = v + step / 6 * (m0 + 2 * (m1 + m2) + m3)
    return idctn(series), v, time.perf_counter() - began


def solve(problem, modes, step):
    u, _, seconds = evolve(problem, modes, step)
    return problem.sample_cell_values(u), seconds


if __name__ == "__main__":
    serve(solve)
