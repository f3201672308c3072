"""A Turing pattern grows from noise on a periodic square, with Schnakenberg's kinetics."""

import sys

from mpi4py import MPI

import numpy as np

import fhn_dolfinx as fhn

side, samples = (25 if "--small" in sys.argv else 100), 64
line = np.arange(samples) * side / samples
case = {
    "accuracy": 0.01,
    "mesh": {"box": [[0, 0], [side, side]], "periodic": ["x", "y"]},
    "data": {"noise": {"seed": 1, "length": 2}},
    "fields": {
        "u": {"diffusion": 1, "reaction": "0.1 - u + u^2*v", "initial": "1 + 0.001*noise"},
        "v": {"diffusion": 20, "reaction": "0.9 - u^2*v", "initial": 0.9},
    },
    "time": {"end": 60 if "--small" in sys.argv else 200},
    "output": {"probes": [[x, y] for x in line for y in line], "probe_every": 20},
}

result = fhn.run(case, "results/turing", overwrite=True)
if MPI.COMM_WORLD.rank == 0:
    fhn.plot(result.folder)  # snapshots.png
    u = np.genfromtxt(result.folder / "probes.csv", delimiter=",", names=True)["u"]
    power = abs(np.fft.fft2(u[-(samples**2) :].reshape(samples, samples)))
    power[0, 0] = 0
    k = 2 * np.pi * np.fft.fftfreq(samples, side / samples)
    # By the dispersion relation, waves grow where 20 k⁴ − 15 k² + 1 < 0.
    assert 0.272 < np.hypot(k[:, None], k).flat[power.argmax()] < 0.822
