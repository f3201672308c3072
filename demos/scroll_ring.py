"""A scroll ring shrinks. With equal diffusions D, the square of its radius falls at the rate 2D."""

import sys

from mpi4py import MPI

import numpy as np

import fhn_dolfinx as fhn

small = "--small" in sys.argv
case = {
    "accuracy": 0.1 if small else 0.02,
    "mesh": {"box": [[-22, -22, 0], [22, 22, 20]]},
    "model": {"kinetics": "barkley", "parameters": {"a": 0.9, "b": 0.05, "epsilon": 0.025}},
    "fields": {
        # A front that rises, and is blocked by a refractory disk. The ring starts at its rim.
        "u": {"diffusion": 1, "initial": "1/(1 + exp(3*(z - 10)))"},
        "v": {"diffusion": 1, "initial": "0.7/(1 + exp(2*(hypot(x, y) - 13)))"},
    },
    "time": {"end": 0.1 if small else 45},
    "output": {"tips": {"u": 0.5, "v": 0.35}, "every": 0.5, "fields": ["u"]},
}

result = fhn.run(case, "results/scroll_ring", overwrite=True)
if MPI.COMM_WORLD.rank == 0:
    fhn.plot(result.folder)  # filaments.png
    ring = np.genfromtxt(result.folder / "filaments.csv", delimiter=",", names=True)
    radius = ring["length"] / (2 * np.pi)
    assert ring["closed"].all() and abs(radius[0] - 13) < 0.1
    if not small:
        settled = ring["t"] > 8
        # The filament also circles its core. Weights that taper keep that out of the fit.
        weights = np.sqrt(np.hanning(settled.sum()))
        rate = -np.polyfit(ring["t"][settled], radius[settled] ** 2, 1, w=weights)[0]
        print(f"R² falls at the rate {rate:.2f}")
        assert abs(rate - 2) < 0.2
