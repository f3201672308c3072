"""The speed of a plane wave in pieces of a mesh, by the run's own elements, scheme and steps."""

import copy
import itertools
import math
import warnings
from collections.abc import Callable
from dataclasses import replace

from mpi4py import MPI

import numpy as np
import sympy

from ..case.equations import Diffusion, Equations
from ..case.formula import Formula
from ..case.schema import Case, Mesh
from ..case.settings import Settings
from ..errors import CaseWarning, noting_warnings
from ..formulas.sharing import substituted
from ..formulas.symbolic import T
from ..geometry.arrays import MeshArrays
from ..geometry.domain import distribute
from ..parallel import collectively
from ..process.clock import Clock
from ..space.discretisation import Discretisation
from ..space.form_context import FormContext
from ..space.tissue import Tissue
from ..stepping.driver import Driver
from ..system.building import build_system
from .pieces import Piece
from .speeds import Conductor, Front

# As shares of a piece's length, the front starts at the first, has settled by the second, and does
# not feel the far end before the third.
_START, _SETTLED, _UNDISTURBED = 0.16, 0.3, 0.92
_CORE = 0.6  # It is timed in this share of the width, since it lags at ragged sides.
_MOST_DELAY = 2.5  # A wave that takes so many times too long counts as blocked.
_BATCH = 5_000  # nodes. With fewer, a step's fixed cost would outweigh theirs.
_REACHED = 0.98  # A front that misses more than the rest of the nodes has broken up.


def uniform_equations(equations: Equations, field: str, conductor: Conductor) -> Equations:
    """The conductor's kinetics everywhere, with nothing that drives them."""
    own, values = copy.copy(equations), conductor.values | {T: 0.0}
    vars(own).pop("slopes", None)  # They are cached, and are those of the other reactions.
    numbers = {symbol: sympy.Float(x, 17) for symbol, x in values.items()}
    own.parameters = {s: Formula(x.key, numbers[s]) for s, x in equations.parameters.items()}
    of_place: dict = {s: x for s, x in numbers.items() if s not in own.parameters}
    own.reaction = {
        name: Formula(rate.key, substituted(rate.expression, of_place))
        if rate.expression.free_symbols & of_place.keys()
        else rate
        for name, rate in equations.reaction.items()
    }
    own.diffusion = dict(equations.diffusion)
    for name, given in (conductor.others | {field: conductor.continuum.tolist()}).items():
        along, across = (Formula(conductor.key, sympy.Float(x, 17)) for x in given)
        own.diffusion[name] = Diffusion(along, across)
    own.fibres = [Formula("mesh.fibres", sympy.Integer(x)) for x in (1, 0, 0)]
    own.regions, own.boundaries, own.amplitudes = [], [], []
    own.initial, own.exact, own.source = {}, {}, {}
    return own


class PlaneWaves:
    """One in each piece. The pieces are run together as one mesh, on one rank."""

    def __init__(
        self,
        case: Case,
        settings: Settings,
        equations: Equations,
        field: str,
        front: Front,
        shape: str,
        pieces: list[Piece],
        clock: Clock,
    ) -> None:
        """`equations` are uniform."""
        self._field, self._front, self._count = field, front, len(pieces)
        starts = np.cumsum([0, *(len(piece.points) for piece in pieces)])
        points = np.concatenate([piece.points for piece in pieces])
        cells = np.concatenate([x.cells + n for x, n in zip(pieces, starts, strict=False)])
        arrays = MeshArrays(shape, points, cells, points.shape[1])
        domain = distribute(arrays, MPI.COMM_SELF, ghost_cells=False)
        longest = max(np.ptp(piece.points[:, piece.axis]) for piece in pieces)
        self._case, self._settings = _for_trial(case, settings, _MOST_DELAY * longest / front.speed)
        self._tissue = Tissue(self._case, equations, domain, {})
        self._space = space = Discretisation(domain, self._settings, clock)

        owners = np.empty(space.size, int)
        owners[space.dofs] = np.searchsorted(starts, domain.cell_nodes[:, :1], side="right") - 1
        places, ahead, weights = np.zeros((3, space.size))
        for index, piece in enumerate(pieces):
            own, low, sides = (
                owners == index,
                piece.points.min(axis=0),
                np.ptp(piece.points, axis=0),
            )
            shares = (space.coordinates[own, : len(low)] - low) / sides
            along, aside = shares[:, piece.axis], np.delete(shares, piece.axis, axis=1)
            places[own], ahead[own] = np.array([along, along - _START]) * sides[piece.axis]
            # The weights fade out, so that the wobble of a front within each cell cancels.
            timed = ((along - _SETTLED) / (_UNDISTURBED - _SETTLED)).clip(0, 1)
            off = np.abs(2 * aside - 1).max(axis=1, initial=0)
            in_core = off <= max(_CORE, np.quantile(off, 0.2))  # One cell has no nodes within.
            weights[own] = timed * (1 - timed) * in_core
        self._start = [np.interp(ahead / front.width, front.positions, x) for x in front.state]
        self._nodes = np.flatnonzero(weights)
        self._timed = [x[self._nodes] for x in (owners, places, weights)]

    def speeds(self, diffusion: np.ndarray) -> np.ndarray:
        """In each piece, or 0 if it blocks. `diffusion` broadcasts to (cells, directions)."""
        with noting_warnings([]), warnings.catch_warnings(action="ignore", category=CaseWarning):
            times = self._arrivals(diffusion)
        (owners, places, weights), speeds = self._timed, np.zeros(self._count)
        for index in range(self._count):
            own = (owners == index) & np.isfinite(times)
            if weights[own].sum() > _REACHED * weights[owners == index].sum():
                slowness = np.polyfit(places[own], times[own], 1, w=np.sqrt(weights[own]))[0]
                speeds[index] = 1 / slowness if slowness > 0 else 0
        return speeds

    def _arrivals(self, diffusion: np.ndarray) -> np.ndarray:
        tissue, nodes, level = self._tissue, self._nodes, self._front.level
        numbers = tissue.domain.cell_numbers
        of_cells = np.broadcast_to(diffusion, (len(numbers), diffusion.shape[-1]))
        tissue.matched[self._field] = of_cells[numbers]
        context = FormContext(self._case, self._settings, self._space, tissue)
        system, row = build_system(context), context.rows[self._field]
        state = system.vector()
        state[:] = self._start
        times, t, before = np.full(len(nodes), np.nan), 0.0, state[row, nodes] - level
        places = self._timed[1]
        reach = places.min()
        with np.errstate(all="ignore"):
            for step in Driver(self._case, system, state).run():
                now = step.state_at(step.t, [row], nodes)[0] - level
                new = np.isnan(times) & (now * before <= 0)
                times[new] = t + (step.t - t) * before[new] / (before[new] - now[new])
                t, before, reach = step.t, now, places[new].max(initial=reach)
                if not np.isnan(times).any() or t > _MOST_DELAY * reach / self._front.speed:
                    break
        return times


class SharedWaves:
    """The ranks take batches of pieces in turn. Their number changes no batch. Collective."""

    def __init__(
        self,
        comm: MPI.Comm,
        pieces: list[Piece],
        degree: int,
        waves_in: Callable[[list[Piece]], PlaneWaves],
    ) -> None:
        nodes = np.cumsum([0, *(len(x.points) * degree ** x.points.shape[1] for x in pieces)])
        firsts = [*np.unique(nodes[:-1] // _BATCH, return_index=True)[1], len(pieces)]
        cells, self._comm = np.cumsum([0, *(len(x.cells) for x in pieces)]), comm
        with collectively(comm):
            self._own = {
                first: (waves_in(pieces[first:last]), slice(cells[first], cells[last]))
                for first, last in [*itertools.pairwise(firsts)][comm.rank :: comm.size]
            }

    def speeds(self, diffusion: np.ndarray) -> np.ndarray:
        """As those of `PlaneWaves`."""
        with collectively(self._comm):
            own = {
                first: waves.speeds(diffusion[cells] if len(diffusion) > 1 else diffusion)
                for first, (waves, cells) in self._own.items()
            }
        every = {first: x for part in self._comm.allgather(own) for first, x in part.items()}
        return np.concatenate([every[first] for first in sorted(every)])


def _for_trial(case: Case, settings: Settings, end: float) -> tuple[Case, Settings]:
    """Trials use the kernels if they can, so that both backends get the same diffusion.

    In place of an exponential grid, they take its mean step.
    """
    step = settings.end / (2 * settings.intervals) if settings.intervals else settings.step
    time = {"end": step * math.ceil(end / step) if step else end, "step": step, "intervals": None}
    bare: dict = {"mesh": Mesh(), "region": [], "boundary": [], "stimulus": [], "initial": None}
    return case.model_copy(update=bare | {"time": case.time.model_copy(update=time)}), replace(
        settings,
        **time,  # type: ignore[arg-type]
        backend="forms" if settings.method == "leapfrog" else "kernels",
        petsc_options={},
    )
