"""py-pde: second-order finite differences, with a compiled Runge–Kutta method."""

import time

import pde
from problems import EPSILON, GAMMA, THETA1, THETA2, THETA3, serve


def solve(problem, cells, steps):
    grid = pde.CartesianGrid([[0, problem.length]] * problem.dimension, cells)
    initial = problem.initial(*problem.grid(problem.centres(cells)))
    state = pde.FieldCollection([pde.ScalarField(grid, values) for values in initial])
    equations = {
        "u": f"{GAMMA} * laplace(u) + u * (1 - u) * (u - {THETA3}) - v",
        "v": f"{EPSILON} * ({THETA1} * u - {THETA2} * v)",
    }
    solver = pde.solvers.RungeKuttaSolver(pde.PDE(equations, bc={"derivative": 0}), adaptive=False)
    advance = solver.make_stepper(state, dt=problem.end / steps)
    advance(state.copy(), 0.0, problem.end / steps)  # compiles
    began = time.perf_counter()
    advance(state, 0.0, problem.end)
    seconds = time.perf_counter() - began
    return problem.sample_cell_values(state[0].data), seconds


if __name__ == "__main__":
    serve(solve)
