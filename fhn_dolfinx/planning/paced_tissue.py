"""`model.prepace` in tissue: each node starts from a paced cell that is like it.

A node gets the case's own pulses where the tissue around it gets about the same, since diffusion
then takes nothing away. Elsewhere a wave fires it, whatever the strength of the electrode.
"""

from collections.abc import Mapping

from mpi4py import MPI

import numpy as np
import sympy

from ..case.formula import Formula
from ..case.rules import main_field
from ..case.schema import Case
from ..errors import warn
from ..formulas.symbolic import Absolute
from ..geometry.places import parts_of
from ..kernels.compiler import Compiler
from ..parallel import largest, on_root
from ..space.coefficients import Coefficients
from ..space.diffusivity import Diffusivity
from ..space.discretisation import Discretisation
from ..space.sides import Sides
from ..space.tissue import Tissue
from .interpolation import Sample, interpolated
from .media import media_of
from .pacing import NO_BEAT, Excitation, Pacer, Regime, required
from .survey import survey_of

_REACH = 2.0  # So many √(diffusion × duration) inside an electrode, 95 % of the charge stays.
_MOST_WORK = 5e8  # of steps × fields², which caps the cost at some twenty seconds on one core
_FEWEST_FIELDS = 8  # A step of fewer fields costs about as much as one of so many.


def paced_state(
    case: Case, space: Discretisation, tissue: Tissue, speed: float | None
) -> np.ndarray:
    """(fields, nodes). `speed` is that of the case's wave, if it is known. Collective."""
    pacing = _Pacing(case, space, tissue)
    state = pacing.state()
    pacing.check(speed)
    return state


class _Pacing:
    """Arrays run over the nodes."""

    def __init__(self, case: Case, space: Discretisation, tissue: Tissue) -> None:
        self._case, self._space, self._tissue, self._comm = case, space, tissue, space.comm
        equations, in_space = tissue.equations, Coefficients(tissue)
        compiler = Compiler(self._comm, space.clock)
        self._pacer = pacer = Pacer(case, equations, compiler, in_space.apply)
        # The search for the rest state needs the parameters themselves, from the same side.
        used = sorted(equations.needed_by(*equations.reaction.values()) & tissue.varying, key=str)
        rows = Sides(space, tissue, in_space.formulas | {x: Formula(x.name, x) for x in used}).rows
        self._rows = {symbol: rows[symbol] for symbol in in_space.formulas}
        self._more = {symbol: rows[symbol] for symbol in used}
        self._covered = np.zeros((len(pacer.stimuli), space.size), bool)
        charge, inside = np.zeros(space.size), space.domain.just_inside(space.element.points)
        charges = pacer.charges({**tissue.constants, **self._rows})
        for covered, index, own in zip(self._covered, pacer.stimuli, charges, strict=True):
            place = sum(Absolute(tissue.volume(x)) for x in parts_of(case.stimulus[index].where))
            covered[:] = space.averaged(tissue.holds(place, inside)) > 0
            charge += covered * own

        examples = [medium.values for medium in media_of(equations, survey_of(tissue))]
        self._example, self._excitation = on_root(
            self._comm, lambda: self._first_that_fires(examples, in_space.formulas)
        )
        diffusivity, centre = Diffusivity(tissue, main_field(case)), space.domain.centre
        conducts = tissue.tabulate(
            lambda x: np.maximum(*diffusivity.along_and_across(centre, x)), (1,)
        )
        diffusion = space.averaged(conducts)
        self._below_threshold = charge <= abs(self._excitation.threshold)
        self._distances = _distances_from_border(space, self._below_threshold)
        is_uniform = largest(self._comm, charge) == -largest(self._comm, -charge) > 0
        never_reaches_threshold = largest(self._comm, charge) > 0 and not self._anywhere(
            ~self._below_threshold
        )
        #: Where a wave may come. With no stimulus, the case must have another way to fire.
        self._may_get_wave = (diffusion > 0) & (not is_uniform and not never_reaches_threshold) | (
            not pacer.stimuli
        )
        self._may_get_wave &= bool(self._excitation.kick)
        if self._anywhere(~self._below_threshold) and self._anywhere(conducts == 0):
            self._may_get_wave &= _joined_to(space, ~self._below_threshold, conducts[:, 0] > 0)
        if not (pacer.stimuli or pacer.has_timed_source):
            required(self._excitation.kick)
        is_near = self._distances < _REACH * np.sqrt(diffusion * pacer.duration)
        self._fired_by_wave = self._may_get_wave & (self._below_threshold | is_near)
        self._fired_by_wave &= bool(pacer.stimuli) or not pacer.has_timed_source
        self._covered &= ~self._fired_by_wave
        self._has_fired = False

    def _anywhere(self, mask: np.ndarray) -> bool:
        return bool(self._comm.allreduce(bool(mask.any()), op=MPI.LOR))

    def _first_that_fires(
        self, examples: list[dict[sympy.Symbol, float]], formulas: Mapping[sympy.Symbol, Formula]
    ) -> tuple[dict[sympy.Symbol, float], Excitation]:
        for values in examples:
            values |= {symbol: float(x.values(values)) for symbol, x in formulas.items()}
            if (excitation := self._pacer.excitation(values)).kick:
                return values, excitation
        return examples[0], Excitation()

    def state(self) -> np.ndarray:
        """Nodes that are paced in the same way are interpolated among themselves."""
        space, names, accuracy = self._space, list(self._case.fields), self._case.accuracy
        flags = np.array([self._fired_by_wave, self._may_get_wave, *self._covered])[
            :, : space.owned
        ].T
        ways = {
            tuple(row) for rows in self._comm.allgather(np.unique(flags, axis=0)) for row in rows
        }
        state, errors, count = np.zeros((len(names), space.size)), np.zeros(len(names)), 0
        for way in sorted(ways):
            nodes = np.flatnonzero((flags == way).all(axis=1))
            symbols = sorted(self._pacer.symbols(way[2:]) & self._rows.keys(), key=str)
            points = np.reshape([self._rows[x][nodes] for x in symbols], (len(symbols), len(nodes)))
            found = interpolated(self._comm, points.T, nodes, self._inputs, self._sample, accuracy)
            state[:, nodes], errors = found.values.T, np.maximum(errors, found.errors)
            count += found.samples
        for row in state:
            space.halo.update(row)
        if errors.max() > accuracy:
            warn(
                f"model.prepace: the tissue varies too much for the {count} cells that were paced. "
                f"Between them, {names[errors.argmax()]} may start {100 * errors.max():.2g} % off, "
                f"where accuracy = {accuracy:g}. To avoid that, run the beats in the case itself."
            )
        return state

    def _inputs(self, node: int) -> tuple[Regime, bool]:
        """How a node is paced, and whether a wave fires it if that does not."""
        values = {symbol: float(row[node]) for symbol, row in (self._more | self._rows).items()}
        kick = self._excitation.kick * self._fired_by_wave[node]
        regime = Regime(self._tissue.constants | values, self._covered[:, node].tolist(), kick)
        return regime, bool(self._may_get_wave[node] and not kick)

    def _sample(self, inputs: tuple[Regime, bool]) -> Sample:
        (regime, may_get_wave), kick = inputs, self._excitation.kick
        paced = self._pacer.paced(regime, kick)
        if may_get_wave and not any(paced.fired):
            paced = self._pacer.paced(Regime(regime.values, (), kick), kick)
        self._has_fired |= paced.fired[-1]
        work = paced.steps * max(len(paced.state), _FEWEST_FIELDS) ** 2
        return Sample(paced.state, paced.sizes, work / _MOST_WORK)

    def check(self, speed: float | None) -> None:
        """Warn of what single cells cannot show."""
        pacer, accuracy = self._pacer, self._case.accuracy
        if not self._anywhere(np.array(self._has_fired)):
            return warn(NO_BEAT)
        regime = Regime(self._example, (), self._excitation.kick)
        checks = [pacer.warning_of_time]
        if self._anywhere(self._fired_by_wave):
            checks.append(pacer.warning_of_kick)
        for text in filter(None, on_root(self._comm, lambda: [check(regime) for check in checks])):
            warn(text)
        distances = self._distances[self._fired_by_wave & self._below_threshold]
        if speed and 0 < (delay := largest(self._comm, distances) / speed) < np.inf:
            error = on_root(self._comm, lambda: pacer.lengthening(regime, delay))
            if error > 2 * accuracy:
                warn(
                    f"model.prepace: all cells were paced at once, but the wave takes a time of "
                    f"about {delay:.3g} to cross the tissue. The farthest have rested so much too "
                    f"long, which changes the duration of their first beat by {100 * error:.2g} %, "
                    f"where accuracy = {accuracy:g}. To avoid that, give the stimulus a period and "
                    "measure a later beat."
                )
        return None


def _joined_to(space: Discretisation, nodes: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """The nodes that a way through these cells joins to those nodes. Both are masks. Collective."""
    from scipy.sparse import coo_array, csgraph  # They are slow to load.

    dofs = space.dofs[: space.domain.owned_cells][cells[: space.domain.owned_cells]]
    links = np.ones(dofs.size), (dofs[:, :1].repeat(dofs.shape[1]), dofs.ravel())
    parts = csgraph.connected_components(coo_array(links, (space.size,) * 2), directed=False)[1]
    while True:
        reached = space.halo.combine(1.0 * np.isin(parts, parts[nodes])) > 0
        if not space.comm.allreduce(int((reached & ~nodes).any())):
            return reached
        nodes = reached


def _distances_from_border(space: Discretisation, below_threshold: np.ndarray) -> np.ndarray:
    """In a straight line, to the nearest weak node in a cell that also has others."""
    dofs = space.dofs[: space.domain.owned_cells]
    dofs = dofs[~below_threshold[dofs].all(axis=1)]
    border = np.vstack(
        space.comm.allgather(space.coordinates[np.unique(dofs[below_threshold[dofs]])])
    )
    if not len(border):
        return np.full(space.size, np.inf)
    from scipy.spatial import KDTree  # It is slow to load.

    return KDTree(border).query(space.coordinates)[0]
