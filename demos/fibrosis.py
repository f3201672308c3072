"""A spiral in patchy fibrosis, which a random field gives in one line."""

import math
import sys

from mpi4py import MPI

import numpy as np

import fhn_dolfinx as fhn

small = "--small" in sys.argv
changes = {
    "accuracy": 0.1 if small else 0.01,
    # For a scan or a drawing, say { file = "fibrosis.png" }.
    "data.patches": {"seed": 2, "length": 0.08},
    "model.parameters.fibrosis": "1/(1 + exp(6*(1.3 - patches)))",
    "model.parameters.theta3": "0.1 + 0.3*fibrosis",  # a patch does not fire
    "fields.u.diffusion": "1e-4*(1 - 0.7*fibrosis)",
    "fields.patch": {"reaction": 0, "initial": "fibrosis"},  # only to see them
    "time.end": 20 if small else 450,
    "output.fields": ["u", "patch"],
}

result = fhn.run(fhn.load_case("spiral", changes), "results/fibrosis", overwrite=True)
# The field is normal, so about 10 % of the tissue lies above 1.3.
share = MPI.COMM_WORLD.allreduce(np.mean(result.state["patch"].x.array > 0.5)) / MPI.COMM_WORLD.size
assert abs(share - math.erfc(1.3 / 2**0.5) / 2) < 0.03
if MPI.COMM_WORLD.rank == 0:
    fhn.plot(result.folder)  # final.png, snapshots.png
