"""Pacing a ventricle with fibres and a scar, and recording its pseudo-ECG.

Lengths are in millimetres. The mesh file holds the fibres, which turn through the wall.
"""

import sys
from pathlib import Path

from mpi4py import MPI

import numpy as np

import fhn_dolfinx as fhn

small = "--small" in sys.argv
case = {
    "accuracy": 0.1 if small else 0.01,
    "mesh": {"file": Path(__file__).parent.parent / "meshes/ventricle.msh"},
    "fields": {"u": {"diffusion": {"along": 0.2, "across": 0.06}}},
    # The scar neither conducts nor fires.
    "region": [
        {
            "where": "(x + 1)^2 + (y + 9)^2 + (z + 4)^2 < 25",
            "diffusion": {"u": 0},
            "parameters": {"theta3": 1},
        }
    ],
    "stimulus": [{"where": "z < -16.5", "duration": 2, "amplitude": 0.5, "period": 300}],
    "time": {"end": 10 if small else 520},
    "output": {
        "activation": 0.5,
        "probes": [[0, 0, -18.5], [-1, -8.5, -4]],  # at the apex, and in the scar
        "electrodes": [[0, 0, -40], [30, 0, 0]],
        "every": 20,
    },
}

result = fhn.run(case, "results/ventricle", overwrite=True)
if MPI.COMM_WORLD.rank == 0:
    fhn.plot(result.folder)  # activation.png, ecg.png
    # The stimulus alone would take the apex to 0.5 in a time of 1. The scar stays silent.
    beats = np.genfromtxt(result.folder / "activations.csv", delimiter=",", names=True, ndmin=1)
    assert abs(beats["activation"][0] - 1) < 0.1 and not beats["probe"].any()
