"""What each fast path gains: a problem of the benchmark with it, and with its plain part instead.

`python benchmarks/fast_paths.py` prints the ratios of the best stepping times.
"""

import math
import time
import warnings
from contextlib import ExitStack
from unittest.mock import patch

import product
from solvers.problems import SHARED

import fhn_dolfinx as fhn


def fast_paths():
    """Its name, its problem with any changes, and the replacements that switch it off."""
    from fhn_dolfinx.kernels import choice, tables
    from fhn_dolfinx.kernels.norms import CompiledNorms, Norms
    from fhn_dolfinx.stepping import driver
    from fhn_dolfinx.stepping.control import adaptive
    from fhn_dolfinx.system.backends import Forms, Kernels
    from fhn_dolfinx.terms.reaction import Reaction, Term

    def plain(fast, base, *names):
        return [(fast, name, getattr(base, name)) for name in names]

    norms = plain(CompiledNorms, Norms, "_extents", "_distances", "_moments")
    cellwise = [(choice, "operator_kind", lambda _: choice.CellOperator)]
    return [
        ("operators and the fused solver", "spiral", {}, plain(Kernels, Forms, "solver")),
        ("compiled kinetics", "spiral", {}, plain(Kernels, Forms, "kinetics")),
        ("compiled norms", "spiral", {}, norms),
        ("compiled loads", "example1-best", {}, plain(Kernels, Forms, "load")),
        ("Newton–Krylov", "example2-best", {}, plain(Reaction, Term, "slope_kernel")),
        ("tables", "sheet-quadrilaterals", {}, [(tables, "columns_of", lambda *_: [])]),
        ("a cell model's norm", "sheet", {}, [(adaptive, "CellErrorNorm", adaptive.ErrorNorm)]),
        ("windows", "atrium", {"accuracy": 2e-3}, [(driver, "_FEWEST_UNKNOWNS", math.inf)]),
        ("each cell's factors", "atrium", {"accuracy": 2e-3}, cellwise),
    ]


def seconds(case, changes, replacements=()):
    from fhn_dolfinx.kernels import node_kernel

    node_kernel._text.cache_clear()
    with ExitStack() as stack:
        # The cache does not know of the replacements, so neither run may use what it remembers.
        stack.enter_context(patch.object(node_kernel, "remembered", lambda make, *_: make()))
        for replacement in replacements:
            stack.enter_context(patch.object(*replacement))
        problem = fhn.Simulation(fhn.load_case(product.case_file(case), changes))._problem
        for _ in problem.steps():
            pass
    return problem.clock.seconds["stepping"] + problem.clock.seconds["planning"]


def planners_cable():
    """A projection: the planner's steps on its cable, at the cost of a step of `front`."""
    from fhn_dolfinx.planning.cable import Cable

    with (
        patch("fhn_dolfinx.process.cache._CODE", str(time.time())),  # so that nothing is remembered
        patch.object(Cable, "_levels", autospec=True, side_effect=Cable._levels) as runs,
    ):
        seconds("quadrilaterals-1e-2", {})
    steps = sum(call.args[-1] for call in runs.call_args_list)
    front = fhn.Simulation(fhn.load_case("front", {"solver.tolerance": 0.02}))._problem
    each = 1 / sum(1 for _ in front.steps()) * front.clock.seconds["stepping"]
    own = seconds("quadrilaterals-1e-2", {})
    print(f"| the planner's cable in C | quadrilaterals-1e-2 | {1 + steps * each / own:.1f} × |")


if __name__ == "__main__":
    warnings.simplefilter("ignore", fhn.CaseWarning)
    fhn.Simulation("front")
    for name, case, changes, replacements in fast_paths():
        if case != "atrium" or SHARED.is_dir():
            times = []
            while len(times) < 3 and sum(map(sum, times)) < 60:
                times.append([seconds(case, changes, own) for own in ((), replacements)])
            fast, plain = map(min, zip(*times, strict=True))
            print(f"| {name} | {case} | {plain / fast:.1f} × |", flush=True)
    planners_cable()
