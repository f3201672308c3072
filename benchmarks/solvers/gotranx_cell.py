"""Our ten Tusscher preset as gotranx compiles it, with Numba around one node's step."""

import re
import sys
import time
import tomllib
from pathlib import Path

import gotranx
import numba
import numpy as np
from gotranx.cli.gotran2py import get_code
from gotranx.codegen.python import Format

PRESET = Path(__file__).parents[2] / "fhn_dolfinx/model/cells/ten-tusscher.toml"
GATES = ["m", "h", "j", "d", "f", "f2", "fCass", "r", "s", "Xr1", "Xr2", "Xs", "R_prime"]


def ode_text():
    preset = tomllib.loads(PRESET.read_text(encoding="utf-8"))

    def spelt(formula):
        text = " ".join(str(formula).split()).replace("^", "**").replace("where(", "Conditional(")
        text = text.replace("u < -40", "Lt(u, -40)")
        return re.sub(r"\b(endo|midmyo)cardial( > 0.5)?", "Gt(0, 1)", text)

    states = ", ".join(f"{name} = {value}" for name, value in preset["rest"].items())
    lines = [f"states({states})", "parameters(unused = 0)"]
    lines += [f"{name} = {spelt(x)}" for name, x in preset["parameters"].items()]
    lines += [f"d{name}_dt = {spelt(x)}" for name, x in preset["reaction"].items()]
    return "\n".join(lines) + "\n"


def compiled(scheme):
    """The step of all nodes, in place; the first state; and the voltage's row."""
    code = get_code(
        gotranx.load.ode_from_string(ode_text(), remove_singularities=False),
        scheme=[gotranx.schemes.Scheme[scheme]],
        format=Format.none,
        stiff_states=GATES,
    )
    # It is written for arrays. On numbers, these would make arrays of no dimension.
    module = {"choose": numba.njit(lambda condition, a, b: a if condition else b, inline="always")}
    exec(code.replace("numpy.where(", "choose("), module)
    of_node = numba.njit(module[scheme], fastmath=True, error_model="numpy")

    @numba.njit
    def step(states, t, parameters, dt):
        own = np.empty(len(states))
        for node in range(states.shape[1]):
            own[:] = states[:, node]
            states[:, node] = of_node(own, t, dt, parameters)
        return states

    first = module["init_state_values"]()
    step(np.column_stack([first, first]), 0.0, np.zeros(1), 0.01)
    return step, first, module["state_index"]("u")


if __name__ == "__main__":
    # Given a number of nodes, it times one step of them for each line of its input.
    step, first, row = compiled("hybrid_rush_larsen")
    states = np.repeat(first[:, None], int(sys.argv[1]), axis=1)
    states[row] = np.linspace(-85, 30, states.shape[1])
    for _ in sys.stdin:
        began = time.perf_counter()
        step(states, 0.0, np.zeros(1), 0.02)
        print(f"={(time.perf_counter() - began) / states.shape[1]}", flush=True)
