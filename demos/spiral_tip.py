"""A spiral, and the track of its tip."""

import sys

from mpi4py import MPI

import numpy as np

import fhn_dolfinx as fhn

# The tip is where the front (u = 0.5) meets the back of the wave (v = 0.05). It is found at each
# saved time, so we save often.
changes = {"output.tips": {"u": 0.5, "v": 0.05}, "output.every": 4, "output.activation": 0.5}
if "--small" in sys.argv:
    changes |= {"accuracy": 0.05, "time.end": 20}

result = fhn.run(fhn.load_case("spiral", changes), "results/spiral_tip", overwrite=True)
if MPI.COMM_WORLD.rank == 0:
    fhn.plot(result.folder)  # tips.png
    tips = np.genfromtxt(result.folder / "tips.csv", delimiter=",", names=True)
    assert abs(tips["charge"][tips["t"] == result.time].sum()) == 1  # the front has one free end
