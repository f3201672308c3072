"""The benchmark problems, and how a solver's script talks to the benchmark.

Every script in this folder runs in an environment of its own, as
`python SCRIPT PROBLEM SETTINGS OUTPUT`. It saves its answer and its stepping time. The answer
is u on the sample grid, or the activation times at the probes.
"""

import json
import sys
from dataclasses import dataclass
from pathlib import Path

import numpy as np

THETA3, EPSILON, THETA1, THETA2, GAMMA = 0.1, 0.01, 0.5, 1.0, 1e-4
INNER, OUTER, BASE = np.array([18, 18, 45]), np.array([26, 26, 53]), 10.0  # the ventricle, in mm
HERE = Path(__file__).parent.parent
SHARED = HERE.parent.parent / "shared"  # public data, which is not part of the project


def sigma(s):
    return 1 / (1 + np.exp(-s / 0.025))


def rates(u, v):
    return u * (1 - u) * (u - THETA3) - v, EPSILON * (THETA1 * u - THETA2 * v)


@dataclass(frozen=True)
class Problem:
    dimension: int
    length: float
    end: float
    samples: int

    def initial(self, *x):
        if self.dimension == 2:
            return sigma(1.25 - x[0]) * sigma(1.25 - x[1]), 0.1 * sigma(x[1] - 1.25) + 0 * x[0]
        u = sigma(0.2 - np.sqrt(x[0] ** 2 + x[1] ** 2 + x[2] ** 2))
        return u, 0 * u

    def centres(self, count):
        return (np.arange(count) + 0.5) * self.length / count

    def grid(self, axis):
        return np.meshgrid(*[axis] * self.dimension, indexing="ij")

    def sample_points(self):
        """(points, 3), with the last axis fastest."""
        columns = [x.ravel() for x in self.grid(self.centres(self.samples))]
        return np.pad(np.column_stack(columns), ((0, 0), (0, 3 - self.dimension)))

    def sample_cell_values(self, values):
        """From the centres of a regular grid's cells to the samples, by the cosine series."""
        from scipy.fft import dctn

        count = len(values)
        table = np.cos(np.outer(self.centres(self.samples), np.arange(count)) * np.pi / self.length)
        table[:, 0] /= 2
        series = dctn(values)
        for _ in range(self.dimension):
            series = np.tensordot(series, table / count, (0, 1))
        return series.ravel()


class Active(Problem):
    """No tissue is at rest. It serves for the cost of a step."""

    def initial(self, *x):
        u = np.sin(9 * x[0]) ** 2 * np.cos(7 * x[1] + 5 * x[2]) ** 2
        return u, 0 * u


class Timed:
    """A problem whose answer is activation times."""

    def activations(self, traces, step):
        """The first rise of each trace through 0."""
        traces = np.array(traces)
        after = (traces >= 0).argmax(axis=0)
        late, early = (traces[index, np.arange(len(after))] for index in (after, after - 1))
        with np.errstate(all="ignore"):
            return np.where(after > 0, step * (after - late / (late - early)), np.nan)


@dataclass(frozen=True)
class Niederer(Timed):
    """ten Tusscher's cells in a box with fibres along x, stimulated in one corner."""

    size: tuple
    #: From a difference code of order 8 and a spectral element code, neither of them ours.
    reference: tuple
    corner, amplitude, duration, end = 1.5, 35.7143, 2.0, 45.0

    @property
    def diffusion(self):
        return (0.0952984, 0.0125758, 0.0125758)[: len(self.size)]

    def sample_points(self):
        """P1 to P9; on the sheet, P1 to P4 and P9."""
        heights = (0, 3) if len(self.size) == 3 else (0,)
        corners = [(x, y, z) for z in heights for x in (0, 20) for y in (0, 7)]
        return np.array([*corners, (10, 3.5, heights[-1] / 2)], float)

    def is_over(self, traces, step):
        """A slow wave is followed beyond the end, off the clock, to learn its error."""
        return min(traces[-1]) > 0 or len(traces) * step > 1.5 * self.end


class Heart(Timed):
    """One beat of Mitchell and Schaeffer's kinetics. `case` says the same to our solver."""

    amplitude, duration = 0.3, 2.0

    def _table(self):
        return np.loadtxt(self.times, delimiter=",", skiprows=1)

    @property
    def reference(self):
        return self._table()[:, 3]

    def sample_points(self):
        return self._table()[:, :3].copy()


class Atrium(Heart):
    case, times = SHARED / "atrium/atrium.toml", SHARED / "atrium/reference.csv"
    diffusion, end = (0.3, 0.1), 400.0

    def is_stimulated(self, z):
        return z > 48

    def mesh(self):
        path = SHARED / "meshes/ra_carp_fibres/Fibre_Labarthe"
        cells = np.loadtxt(f"{path}.elem", int, skiprows=1, usecols=(1, 2, 3))
        return 1e-3 * np.loadtxt(f"{path}.pts", skiprows=1), cells, np.loadtxt(f"{path}.lon")


class Ventricle(Heart):
    case, times = HERE / "cases/ventricle.toml", HERE / "cases/ventricle.csv"
    arrays = HERE / ".peers/ventricle.npz"
    diffusion, end = (0.6, 0.2), 450.0

    def is_stimulated(self, z):
        return z < -48

    def mesh(self):
        with np.load(self.arrays) as file:
            return file["points"], file["cells"], file["fibres"]


PROBLEMS = {
    "ventricle": Ventricle(),
    "atrium": Atrium(),
    "spiral": Problem(2, 2.5, 400.0, 100),
    "pulse": Problem(3, 0.75, 100.0, 30),
    "active": Active(3, 0.75, 48.0, 1),
    "sheet": Niederer((20.0, 7.0), (1.22, 26.38, 31.58, 41.24, 19.21)),
    "slab": Niederer((20.0, 7.0, 3.0), (1.22, 26.4, 31.6, 41.3, 8.23, 27.8, 32.82, 42.27, 19.56)),
}


def serve(solve):
    """`solve(problem, **settings)` returns the samples of u and the seconds of stepping."""
    name, settings, output = sys.argv[1:]
    u, seconds = solve(PROBLEMS[name], **json.loads(settings))
    np.savez(output, u=u, seconds=seconds)
