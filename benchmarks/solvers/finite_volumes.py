"""The beats of a patchy cable or sheet, by finite volumes that share no code with the solver.

Grid and steps are both of second order and are refined together, so that Richardson's
extrapolation removes the leading error of both. Two such extrapolations measure what is left.
"""

import itertools
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.interpolate import CubicSpline
from scipy.sparse.linalg import splu

from .patchy_grids import volumes
from .patchy_problem import THRESHOLD

STEP = 0.6  # of level 1, in units of 1/rate
FEWEST_STEPS = 10  # between two edges in time, at level 1: one for each width of a Gaussian
# The second three are tried if the first leave too large an error. Cables can afford finer ones,
# which lessen the noise from the switch of Mitchell and Schaeffer's gate.
CABLE_LEVELS, SHEET_LEVELS = ((3, 5, 8), (5, 8, 13)), ((2, 3, 4), (3, 4, 6))
CHANGE = 0.01  # of the patches and pulses. It must not decide whether a beat comes.
MARGIN = 0.03  # of the end time, around it: more than the largest error that counts as right
# The scheme (2,2,2) of Ascher, Ruuth and Spiteri (1997): L-stable, with explicit kinetics.
GAMMA = 1 - np.sqrt(0.5)
DELTA = 1 - 1 / (2 * GAMMA)


class Reference(NamedTuple):
    """For each probe, the times at which u crosses the threshold: up, down, up and so on."""

    crossings: list[list[float]]
    error: float
    doubt: str = ""  # why it cannot judge a run, if it cannot


def traces(problem, level, end):
    """The times, and u at the probes. Steps end on the edges of the pulses."""
    grid, kinetics, pulses = volumes(problem, level), problem.kinetics, problem.start.pulses
    u = np.zeros_like(grid.start) if pulses else grid.start
    v = np.full_like(u, kinetics.rest)
    read = np.unique(grid.probes.indices)
    times, values = [0.0], [u[read]]

    def rates(u, v, pulse, t):
        f, g = kinetics.rates(u, v, grid.excitability)
        return (f + pulse.within(t) * grid.start if pulse else f), g

    # A start leaves a jump in u, which lowers the order. Short steps follow until it has spread.
    spread = [t + 1 / kinetics.rate for t in [pulse.ends[1] for pulse in pulses] or [0]]
    edges = [*spread, *(t for pulse in pulses for t in pulse.ends)]
    edges = sorted({0, end, *(t for t in edges if 0 < t < end)})
    for first, last in itertools.pairwise(edges):
        pulse = next((p for p in pulses if p.ends[0] < (first + last) / 2 < p.ends[1]), None)
        count = max(int(np.ceil((last - first) * kinetics.rate / STEP)), FEWEST_STEPS)
        moments, step = np.linspace(first, last, level * count + 1, retstep=True)
        matrix = sparse.identity(len(u)) + GAMMA * step * grid.loss
        ordering = "MMD_AT_PLUS_A" if problem.height else "NATURAL"
        solve = splu(matrix.tocsc(), ordering, diag_pivot_thresh=0).solve
        for t in moments[:-1]:
            f, g = rates(u, v, pulse, t)
            explicit = u + GAMMA * step * f
            stage = solve(explicit)
            f1, g1 = rates(stage, v + GAMMA * step * g, pulse, t + GAMMA * step)
            u = u + DELTA * step * f + (1 - DELTA) * step * f1
            u = solve(u + (1 / GAMMA - 1) * (stage - explicit))
            v = v + (DELTA * step * g + (1 - DELTA) * step * g1)
            values.append(u[read])
        times.extend(moments[1:])
    return np.array(times), grid.probes[:, read] @ np.array(values).T


def crossings(problem, level):
    """Until a little after the end."""
    times, values = traces(problem, level, problem.end * (1 + MARGIN))
    found = []
    for u in values - THRESHOLD:
        spline, steps = CubicSpline(times, u), np.flatnonzero(np.diff(u > 0))
        pieces = (spline.construct_fast(spline.c[:, [i]], times[i : i + 2]) for i in steps)
        found.append(np.array([piece.roots(extrapolate=False)[0] for piece in pieces]))
    return found


def difference(found, true):
    """The largest relative error of an activation or a duration; 1 if the beats differ."""
    if list(map(len, found)) != list(map(len, true)):
        return 1.0

    def measures(times):
        return np.r_[times[::2], np.diff(times)[::2]]

    errors = [abs(measures(a) / measures(b) - 1) for a, b in zip(found, true, strict=True)]
    return float(np.concatenate(errors).max(initial=0))


def extrapolated(levels, coarse, fine):
    return fine + (fine - coarse) / ((levels[1] / levels[0]) ** 2 - 1)


def reference(problem, tolerance):
    runs = {}
    for levels in SHEET_LEVELS if problem.height else CABLE_LEVELS:
        runs |= {level: crossings(problem, level) for level in levels if level not in runs}
        counts = [list(map(len, runs[level])) for level in levels]
        if counts.count(counts[0]) < len(counts):
            return Reference([], 1.0, "the grid decides whether a beat comes")
        rough, best = (
            [extrapolated(pair, *times) for times in zip(*map(runs.get, pair), strict=True)]
            for pair in itertools.pairwise(levels)
        )
        found = Reference([times.tolist() for times in best], difference(rough, best))
        if np.concatenate(best).max(initial=0) > problem.end * (1 - MARGIN):
            return found._replace(doubt="a crossing is near the end")
        if found.error <= tolerance:
            break
    else:
        return found._replace(doubt="it has not converged")
    for change in (CHANGE, -CHANGE):
        if list(map(len, crossings(problem.harder(change), levels[1]))) != counts[0]:
            return found._replace(doubt="a small change decides whether a beat comes")
    return found
