"""A beat of ten Tusscher's cells in a small ventricle, and its pseudo-ECG.

Lengths are in millimetres and times in milliseconds. The inner half of the wall has endocardial
cells, and the outer half epicardial ones. The mesh is shrunk so that this takes about a minute.
"""

import sys
from pathlib import Path

from mpi4py import MPI

import numpy as np

import fhn_dolfinx as fhn

small = "--small" in sys.argv
case = {
    "accuracy": 0.1 if small else 0.05,
    "mesh": {"file": Path(__file__).parent.parent / "meshes/ventricle.msh", "scale": 0.5},
    "model": {"kinetics": "ten-tusscher", "prepace": {"period": 800, "count": 2 if small else 20}},
    "fields": {
        "u": {"diffusion": {"along": 2, "across": 1} if small else {"along": 0.3, "across": 0.12}}
    },
    "region": [{"where": "(x^2 + y^2)/4.25^2 + z^2/9.25^2 < 1", "parameters": {"endocardial": 1}}],
    "stimulus": [{"where": "z < -7", "duration": 2, "amplitude": 40}],
    "time": {"end": 2 if small else 400},
    "output": {
        "activation": 0,
        "repolarisation": 90,
        "probes": [[0, 0, -9.8]],
        "electrodes": [[0, 0, -30], [20, 0, 0]],
        "fields": ["u", "Ca_i"],
        "every": 10,
    },
}

result = fhn.run(case, "results/human_ventricle", overwrite=True)
if MPI.COMM_WORLD.rank == 0:
    fhn.plot(result.folder)  # ecg.png, activation.png
    # Amid the stimulus, the tissue fires when a single cell does, 1.12 ms into the pulse.
    beat = np.genfromtxt(result.folder / "activations.csv", delimiter=",", names=True, ndmin=1)[0]
    assert abs(beat["activation"] - 1.12) < 0.1
