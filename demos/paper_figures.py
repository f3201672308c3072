"""Figures 1 to 3 of the paper: Examples 1 and 2 against their exact solutions, and Example 3.

The paper draws them with the published scheme. That is unstable at its steps for Examples 1 and 2,
so the built-in cases use `stabilised` and `bdf`. Example 3 overshoots as it projects a jump.
"""

import sys

from mpi4py import MPI

import fhn_dolfinx as fhn

size = {"mesh.cells": 8, "time.intervals": 10} if "--small" in sys.argv else {}
for example, picture in (("example1", "errors"), ("example2", "errors"), ("example3", "final")):
    case = fhn.load_case(
        example, size | {"output.every": 1, "output.pictures": False, "verify": False}
    )
    result = fhn.run(case, f"results/paper_figures/{example}", overwrite=True)
    assert all(error < (10 if size else 0.1) for error in result.errors.values())
    print(result.errors)
    if MPI.COMM_WORLD.rank == 0:
        fhn.plot(result.folder)
        print(f"See {result.folder / picture}.png")
