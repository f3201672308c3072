"""The published scheme needs z = τ λ_max < 1. The stabilised one takes any step.

On one linear element, the state (−1, 1) is a single mode with λ = 12. We watch how much one
interval of two steps multiplies it, and compare with the spectral radius of the scheme's matrix.
"""

import sys
import warnings
from pathlib import Path

from mpi4py import MPI

import numpy as np
from matplotlib.figure import Figure

import fhn_dolfinx as fhn

warnings.simplefilter("ignore", fhn.CaseWarning)  # that one element is too coarse


def growth(method, z):
    time = {"end": 24 * z / 12, "step": z / 12, "method": method}
    case = {
        "mesh": {"box": [[0], [1]], "cells": 1},
        "space": {"degree": 1},
        "fields": {"u": {"diffusion": 1, "reaction": 0, "initial": "2*x - 1"}},
        "time": time | ({"allow_unstable": True} if method == "leapfrog" else {}),
    }
    sizes = [np.ptp(state["u"].x.array) for state in fhn.Simulation(case, comm=MPI.COMM_SELF)]
    return (max(sizes[-4:]) / max(sizes[-16:-12])) ** (1 / 6)


def radius(z):
    return max(abs(np.roots([3 + 2 * z, 6 * z - 2, -1])))


steps = np.geomspace(0.7, 8, 3 if "--small" in sys.argv else 16)
dense = np.geomspace(0.7, 8, 200)
leapfrog, stabilised = ([growth(name, z) for z in steps] for name in ("leapfrog", "stabilised"))
assert np.allclose(leapfrog, list(map(radius, steps)), rtol=0.03) and max(stabilised) < 1

figure = Figure(figsize=(6, 4), layout="constrained")
axes = figure.add_subplot(xlabel="z = τ λ", ylabel="growth in one interval")
axes.plot(dense, list(map(radius, dense)), label="leapfrog, by the formula")
axes.plot(steps, leapfrog, "C0o", label="leapfrog, measured")
axes.plot(steps, stabilised, "C1s", label="stabilised, measured")
axes.axhline(1, color="grey", linestyle=":")
axes.set_xscale("log", base=2)
axes.legend()
if MPI.COMM_WORLD.rank == 0:
    Path("results").mkdir(exist_ok=True)
    figure.savefig("results/stability.png")
