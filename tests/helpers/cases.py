"""Cases and references that several files of tests use."""

import numpy as np
from scipy.sparse import diags


def frozen(u, v, mesh, degree=3, rate=0):
    """Fields that only rise, at a constant rate."""
    return {
        "mesh": mesh,
        "space": {"degree": degree},
        "fields": {"u": {"reaction": rate, "initial": u}, "v": {"reaction": 0, "initial": v}},
        "time": {"end": 1, "step": 0.25},
        "output": {"tips": {"u": 0, "v": 0}, "every": 0.25},
    }


CUBE = {"box": [[0, 0, 0], [1, 1, 1]], "cells": 6}
CIRCLE = "(x - 0.5)^2 + (y - 0.5)^2 - 0.16", "z - 0.43"


def drifting_tips(end):
    """Four crossings of zero lines, which move along x at speed 1."""
    return {
        "mesh": {"box": [[0, 0], [1, 1]], "cells": 6, "periodic": ["x", "y"]},
        "space": {"degree": 5},
        "fields": {
            "u": {"reaction": "2*pi*w", "initial": "sin(2*pi*x)"},
            "v": {"reaction": 0, "diffusion": 1e-3, "initial": "sin(2*pi*y)"},
            "w": {"reaction": "-2*pi*u", "initial": "-cos(2*pi*x)"},
        },
        "time": {"end": end, "step": 0.005, "method": "bdf", "order": 4},
        "output": {"tips": {"u": 0, "v": 0}, "every": 0.05, "probes": [[0, 0.2], [1, 0.2]]},
    }


def laplacian(cells, length):
    """Of finite volumes, without flux."""
    middle = np.r_[-1, np.full(cells - 2, -2), -1]
    return diags([1.0, middle, 1.0], [-1, 0, 1], (cells, cells)).tocsr() * (cells / length) ** 2
