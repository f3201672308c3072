"""The main kernels beside this machine's limits, and each kind of operator against the others.

`python benchmarks/kernels.py [PART]...`; default: all parts. It uses the benchmark's ventricle.
"""

import math
import sys
import tempfile
import time
from pathlib import Path

import cffi
import meshio
import numpy as np
import peers
import product
from solvers.problems import PROBLEMS, SHARED

import fhn_dolfinx as fhn

DECLARATIONS = """
void stream(long size, const double *a, const double *b, const double *c, double *out);
void multiply_add(long count, float *io);
"""
PROBES = """
typedef float lanes __attribute__((vector_size(REGISTER)));
void stream(long size, const double *a, const double *b, const double *c, double *out) {
  double sum = 0;
#pragma omp simd reduction(+ : sum)
  for (long i = 0; i < size; i++) sum += a[i] + b[i] * c[i];
  *out = sum;
}
void multiply_add(long count, float *io) {
  lanes sums[12], x = io[0] - (lanes){0}, total = {0};
  for (int k = 0; k < 12; k++) sums[k] = io[k] - (lanes){0};
  for (long i = 0; i < count; i++) _Pragma("GCC unroll 12") for (int k = 0; k < 12; k++)
    sums[k] = sums[k] * x + x;
  for (int k = 0; k < 12; k++) total += sums[k];
  __builtin_memcpy(io, &total, sizeof total);
}
"""


def least_time(action, rounds=7):
    times = []
    for _ in range(rounds):
        began = time.perf_counter()
        action()
        times.append(time.perf_counter() - began)
    return min(times)


def problem_of(case, changes):
    return fhn.Simulation(fhn.load_case(case, changes))._problem


def machine():
    """Bytes a second from main memory, and operations a second in single precision."""
    from fhn_dolfinx.kernels.compiler import TARGET, _library

    ffi = cffi.FFI()
    ffi.cdef(DECLARATIONS)
    library = ffi.dlopen(str(_library(DECLARATIONS + PROBES, TARGET)))
    arrays, io, count = np.ones((3, 2**24)), ffi.new("float[]", [0.5] * 16), 10**7
    rows = [ffi.from_buffer("double[]", row) for row in arrays]
    reading = least_time(lambda: library.stream(2**24, *rows, [0.0]))
    adding = least_time(lambda: library.multiply_add(count, io))
    return arrays.nbytes / reading, count * 12 * 4 * TARGET.lanes / adding


def kernels_of(problem):
    """Name, action, bytes, operations, and whether those are on doubles. Arrays count once."""
    from fhn_dolfinx.model.kinetics import Corrector
    from fhn_dolfinx.solvers.solver import LeftSide

    system, space = problem.system, problem.space
    solver, size, cells = system.solver._solvers[0], space.size, space.domain.owned_cells
    operator, passes, solve = (
        solver._operator,
        solver._iteration._library,
        solver._iteration._struct,
    )
    levels, state = np.random.default_rng(0).uniform(0.2, 1, (6, 2, size)), system.vector()
    (x, y), out = levels[0], np.zeros(size)
    solver.solve(LeftSide(0.15), levels[0], state, 0.5)

    def held(kernel, *names):
        return sum(kernel.arrays[name].nbytes for name in names)

    if space.degree == 1:
        names, product_work = ("columns", "mass", "stiffness"), 4 * operator._lengths.sum()
        smoothing = 20 * size, 4 * size
    else:
        nodes, gradients = space.element.dim, 3 * math.comb(space.degree + 2, 3)
        names = "dofs", "measure", "metric"
        product_work = 2 * cells * (nodes**2 + 2 * nodes * gradients + 3 * gradients)
        smoothing = held(operator.single, "dofs", "factors") + 12 * size, 2 * cells * nodes**2
    weights = np.full((3, 6), 1 / 6)
    return [
        ("residual", lambda: operator.apply(x, 0.1, y, out),
         held(operator.exact, *names) + 32 * size, product_work, True),
        ("product", lambda: passes.multiply(solve),
         held(operator.single, *names) + 28 * size, product_work, False),
        ("preconditioner", lambda: passes.smooth(solve), *smoothing, False),
        ("vectors", lambda: (passes.project(solve, 0), passes.update(solve, 0, 0, 0)),
         68 * size, 19 * size, False),
        ("kinetics", lambda: system.kinetics.correct(Corrector(0.1, 0, levels, weights), state),
         (96 + 2 * 48) * size, 100 * size, True),
    ]  # fmt: skip


def limits():
    peers.make_ventricle()
    print("| Degree | Kernel | Bytes | Operations | ns | Limit, ns | Over the limit |")
    for degree in (1, 2):
        changes = {"space.degree": degree, "accuracy": 0.1}
        problem = problem_of(product.CASES / "ventricle.toml", changes)
        (bandwidth, peak), size = machine(), problem.space.size
        for name, action, moved, work, in_doubles in kernels_of(problem):
            seconds, bounds = (
                least_time(action),
                (moved / bandwidth, work * (1 + in_doubles) / peak),
            )
            cause = "memory" if bounds[0] > bounds[1] else "arithmetic"
            print(f"| {degree} | {name} | {moved / size:.0f} | {work / size:.0f} | "
                  f"{1e9 * seconds / size:.1f} | {1e9 * max(bounds) / size:.1f} ({cause}) | "
                  f"{seconds / max(bounds):.1f} × |")  # fmt: skip
        print(f"{size:,} nodes; {bandwidth / 1e9:.1f} GB/s; {peak / 1e9:.0f} GFLOP/s in floats")


def slice_of_the_ventricle(folder):
    """From its apex to its base, with a twentieth of its cells."""
    points, cells, fibres = PROBLEMS["ventricle"].mesh()
    x, y, _ = points[cells].mean(axis=1).T
    kept, path = (abs(y) < 2.5) & (x > -1), Path(folder, "slice.vtu")
    meshio.write_points_cells(
        path, points, {"tetra": cells[kept]}, cell_data={"fibres": [fibres[kept]]}
    )
    return {"mesh.file": str(path), "output.probes": [[0, 0, -50]]}


def operators():
    """The start of each heart's beat, with each operator that can take it."""
    from fhn_dolfinx.kernels import choice as module

    peers.make_ventricle()
    chosen, kinds = module.operator_kind, (module.CellOperator, module.FactorisingOperator)
    with tempfile.TemporaryDirectory() as folder:
        hearts = {"ventricle": (3, slice_of_the_ventricle(folder))}
        hearts |= {"atrium": (5, {})} if SHARED.is_dir() else {}
        for heart, (highest, changes) in hearts.items():
            for degree in range(1, highest + 1):
                times, own = (
                    {},
                    changes | {"space.degree": degree, "time.end": 15, "accuracy": 1e-2},
                )
                for kind in (*kinds, *[module.SparseOperator] * (degree == 1)):
                    module.operator_kind = lambda space, kind=kind: kind
                    problem = problem_of(PROBLEMS[heart].case, own)
                    times[kind] = least_time(lambda x=problem: [*x.steps()], rounds=1)
                best = chosen(problem.space)
                others = (
                    f"{k.__name__} {x / times[best]:.2f} ×" for k, x in times.items() if k != best
                )
                print(f"{heart}, degree {degree}: {best.__name__}; {', '.join(others)}", flush=True)
    module.operator_kind = chosen


PARTS = (limits, operators)

if __name__ == "__main__":
    for part in PARTS:
        if part.__name__ in sys.argv or len(sys.argv) == 1:
            part()
