"""Finitewave's own ten Tusscher on the sheet, stretched across the fibres to be isotropic."""

import time
import tomllib
from pathlib import Path

import finitewave
import numpy as np
from problems import serve

PRESET = Path(__file__).parents[2] / "fhn_dolfinx/model/cells/ten-tusscher.toml"
ITS_NAMES = {"Ca_i": "cai", "Ca_SR": "casr", "Ca_ss": "cass", "Na_i": "nai", "K_i": "ki"}
ITS_NAMES |= {"R_prime": "rr"}


def solve(problem, spacing, step):
    widths = spacing * np.sqrt(np.array(problem.diffusion) / problem.diffusion[0])
    counts = np.rint(problem.size / widths).astype(int)
    model = finitewave.TenTusscherPanfilov2006()
    model.cardiac_tissue = finitewave.CardiacTissue((counts + 2).tolist())  # with a rim
    model.dt, model.dr, model.D_model = step, spacing, problem.diffusion[0]
    model.prog_bar, model.t_max = False, 0
    model.initialize()
    for name, value in tomllib.loads(PRESET.read_text(encoding="utf-8"))["rest"].items():
        getattr(model, ITS_NAMES.get(name, name.lower()))[:] = value
    shares = [
        np.clip(problem.corner / width - np.arange(-1, count + 1), 0, 1)
        for width, count in zip(widths, counts, strict=True)
    ]
    stimulus = problem.amplitude * step * np.outer(*shares)
    cells = np.minimum(problem.sample_points()[:, :2] / problem.size * counts, counts - 1)
    probes = tuple(1 + cells.astype(int).T)
    traces, seconds, steps = [model.u[probes]], [], round(problem.end / step)
    while len(seconds) < steps or not problem.is_over(traces, step):
        began, model.t_max = time.perf_counter(), model.t + step / 2
        if model.t < problem.duration - step / 2:
            model.u += stimulus
        model.run(initialize=False)
        seconds.append(time.perf_counter() - began)
        traces.append(model.u[probes])
    return problem.activations(traces, step), steps * np.median(seconds)


if __name__ == "__main__":
    serve(solve)
