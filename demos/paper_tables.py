"""Tables 1 and 2 of Ngondiep's paper, with our errors beside the printed ones.

The orders agree, but the digits cannot:

- The published scheme is unstable at the paper's own steps, so we run `bdf` 2, its corrector.
- The paper prints the run h = 2⁻⁴, τ = 2⁻⁶ twice, with errors that differ 40-fold (Example 1) and
  110-fold (Example 2). Its tables in h hold τ = 2⁻⁶ and still reach 1e-8, far below that step's
  own error. To show the order in h, we take steps of fifth order instead.
- Degree 4 converges with order 5, not 4.
- In Example 2, v reaches 55 and has only two cells to a wavelength at h = 2⁻². Our errors in h are
  what degree 4 leaves there, and the one at h = 2⁻⁴ is the floor of our table in τ.

Run it as `python demos/paper_tables.py`; `--small` keeps the two coarsest rows.
"""

import math
import sys

from mpi4py import MPI

from matplotlib.figure import Figure

import fhn_dolfinx as fhn

ROWS = 2 if "--small" in sys.argv else 4
SIDES, ENDS = {"example1": math.pi, "example2": 2}, {"example1": 1, "example2": 2}
# The printed errors of u and v, for h = 2⁻², 2⁻³, ... and for τ = 2⁻⁴, 2⁻⁵, ...
PRINTED = {
    ("example1", "h"): [
        (1.36e-3, 1.43e-3),
        (7.79e-5, 8.21e-5),
        (4.46e-6, 4.73e-6),
        (2.43e-7, 2.55e-7),
    ],
    ("example1", "τ"): [
        (2.89e-3, 3.01e-3),
        (7.26e-4, 7.58e-4),
        (1.80e-4, 1.89e-4),
        (4.39e-5, 4.69e-5),
    ],
    ("example2", "h"): [
        (6.65e-4, 7.24e-4),
        (4.12e-5, 4.53e-5),
        (2.40e-6, 2.51e-6),
        (1.50e-7, 1.47e-7),
    ],
    ("example2", "τ"): [
        (4.22e-3, 2.54e-3),
        (1.06e-3, 6.35e-4),
        (2.64e-4, 1.55e-4),
        (5.88e-5, 3.40e-5),
    ],
}


def errors(example, varied, size):
    h = size if varied == "h" else 2**-2 if "--small" in sys.argv else 2**-4
    changes = {"mesh.cells": round(SIDES[example] / h), "output.every": 2, "output.pictures": False}
    changes |= {"time.method": "bdf", "time.reaction": "implicit"}
    if varied == "h":
        changes |= {"time.order": 5, "time.step": 2**-5}
    else:  # the exponential grid whose last and longest step is about τ
        changes["time.intervals"] = round(ENDS[example] * math.e / (math.e - 1) / (2 * size))
    case = fhn.load_case(example, changes | {"verify": False})  # The exact errors are known.
    return fhn.run(case, "results/paper_tables", overwrite=True, progress=False).errors.values()


figure, lines = Figure(figsize=(9, 7), layout="constrained"), []
for axes, ((example, varied), printed) in zip(
    figure.subplots(2, 2).flat, PRINTED.items(), strict=True
):
    sizes = [2.0 ** -(row + (2 if varied == "h" else 4)) for row in range(ROWS)]
    ours = [tuple(errors(example, varied, size)) for size in sizes]
    if example == "example1":
        assert abs(math.log2(ours[0][0] / ours[1][0]) - (5 if varied == "h" else 2)) < 0.4
    lines.append(
        f"\n{example}\n{varied:>10}{'our u':>10}{'our v':>10}{'paper u':>10}{'paper v':>10}"
    )
    for size, own, theirs in zip(sizes, ours, printed, strict=False):
        lines.append("".join(f"{value:10.2e}" for value in (size, *own, *theirs)))
    axes.loglog(sizes, ours, "o-", label=["u, ours", "v, ours"])
    axes.set_prop_cycle(None)
    axes.loglog(sizes, printed[:ROWS], "x--", label=["u, printed", "v, printed"])
    axes.set_xscale("log", base=2)
    axes.set(title=example, xlabel=varied, ylabel="largest L² error")
    axes.legend()

if MPI.COMM_WORLD.rank == 0:
    print("\n".join(lines))
    figure.savefig("results/paper_tables.png")
