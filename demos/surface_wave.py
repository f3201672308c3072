"""A wave on a sphere of curved triangles. It leaves one point, and dies at the opposite one."""

import sys
from pathlib import Path

from mpi4py import MPI

import numpy as np

import fhn_dolfinx as fhn

small = "--small" in sys.argv
sphere = Path(__file__).parent.parent / "meshes/sphere.msh"
case = {
    "mesh": {"file": sphere, "scale": 10, "refine": 0 if small else 1},
    "model": {"kinetics": "aliev-panfilov"},
    "fields": {"u": {"diffusion": 0.5}},
    "stimulus": [{"where": "z > 9.5", "duration": 1, "amplitude": 1}],
    "time": {"end": 3 if small else 65},
    "output": {"activation": 0.5, "every": 3, "probes": [[3.6, 0, 9.33], [0, -3.6, 9.33]]},
}

result = fhn.run(case, "results/surface_wave", overwrite=True)
if MPI.COMM_WORLD.rank == 0:
    fhn.plot(result.folder)  # snapshots.png, activation.png
    # The probes lie on one parallel, so the wave reaches them together.
    beats = np.genfromtxt(result.folder / "activations.csv", delimiter=",", names=True)
    assert abs(beats["activation"][0] - beats["activation"][1]) < 0.05
