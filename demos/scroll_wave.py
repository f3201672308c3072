"""A scroll wave: a spiral in 3D, turning about a tilted filament."""

import sys

from mpi4py import MPI

import numpy as np

import fhn_dolfinx as fhn

small = "--small" in sys.argv
case = {
    "accuracy": 0.1 if small else 0.01,
    "mesh": {"box": [[0, 0, 0], [30, 30, 12]]},
    "model": {"kinetics": "barkley", "parameters": {"epsilon": 0.04}},
    "fields": {
        # A front, cut off by refractory tissue. The filament starts where the two planes meet.
        "u": {"diffusion": 1, "initial": "1/(1 + exp(2*(x - 12 - z/2)))"},
        "v": {"initial": "0.5/(1 + exp(2*(15 - y)))"},
    },
    "time": {"end": 0.2 if small else 10},
    "output": {"every": 1, "probes": [[0, 30, 12]], "probe_every": 0.2},
}

result = fhn.run(case, "results/scroll_wave", overwrite=True)
if MPI.COMM_WORLD.rank == 0:
    fhn.plot(result.folder)  # snapshots.png
    # Far behind the front u stays 1 at first, and so v′ = 1 − v.
    probe = np.genfromtxt(result.folder / "probes.csv", delimiter=",", names=True)
    assert abs(probe["v"][1] - (1 - 0.5 * np.exp(-0.2))) < 0.01
