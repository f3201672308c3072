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
from .pacing import NO_BEAT, Excitation, Pacer, Protocol, required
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
        diffusion = space.averaged(
            tissue.tabulate(lambda x: np.maximum(*diffusivity.along_and_across(centre, x)), (1,))
        )
        self._is_weak = charge <= abs(self._excitation.threshold)
        self._distances = _distances_from_border(space, self._is_weak)
        is_uniform = largest(self._comm, charge) == -largest(self._comm, -charge) > 0
        is_idle = largest(self._comm, charge) > 0 and not self._anywhere(~self._is_weak)
        #: Where a wave may come. With no stimulus, the case must have another way to fire.
        self._may_follow = (diffusion > 0) & (not is_uniform and not is_idle) | (not pacer.stimuli)
        self._may_follow &= bool(self._excitation.kick)
        if not (pacer.stimuli or pacer.has_timed_source):
            required(self._excitation.kick)
        is_near = self._distances < _REACH * np.sqrt(diffusion * pacer.duration)
        self._follows = self._may_follow & (self._is_weak | is_near)
        self._follows &= bool(pacer.stimuli) or not pacer.has_timed_source
        self._covered &= ~self._follows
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
        flags = np.array([self._follows, self._may_follow, *self._covered])[:, : space.owned].T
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

    def _inputs(self, node: int) -> tuple[Protocol, bool]:
        """How a node is paced, and whether a wave fires it if that does not."""
        values = {symbol: float(row[node]) for symbol, row in (self._more | self._rows).items()}
        kick = self._excitation.kick * self._follows[node]
        protocol = Protocol(self._tissue.constants | values, self._covered[:, node].tolist(), kick)
        return protocol, bool(self._may_follow[node] and not kick)

    def _sample(self, inputs: tuple[Protocol, bool]) -> Sample:
        (protocol, may_follow), kick = inputs, self._excitation.kick
        paced = self._pacer.paced(protocol, kick)
        if may_follow and not any(paced.fired):
            paced = self._pacer.paced(Protocol(protocol.values, (), kick), kick)
        self._has_fired |= paced.fired[-1]
        work = paced.steps * max(len(paced.state), _FEWEST_FIELDS) ** 2
        return Sample(paced.state, paced.sizes, work / _MOST_WORK)

    def check(self, speed: float | None) -> None:
        """Warn of what single cells cannot show."""
        pacer, accuracy = self._pacer, self._case.accuracy
        if not self._anywhere(np.array(self._has_fired)):
            return warn(NO_BEAT)
        protocol = Protocol(self._example, (), self._excitation.kick)
        doubts = [pacer.doubt_of_time, *[pacer.doubt_of_kick] * self._anywhere(self._follows)]
        for doubt in filter(None, on_root(self._comm, lambda: [x(protocol) for x in doubts])):
            warn(doubt)
        ways = self._distances[self._follows & self._is_weak]
        if speed and 0 < (delay := largest(self._comm, ways) / speed) < np.inf:
            error = on_root(self._comm, lambda: pacer.lengthening(protocol, delay))
            if error > 2 * accuracy:
                warn(
                    f"model.prepace: all cells were paced at once, but the wave takes a time of "
                    f"about {delay:.3g} to cross the tissue. The farthest have rested so much too "
                    f"long, which changes the duration of their first beat by {100 * error:.2g} %, "
                    f"where accuracy = {accuracy:g}. To avoid that, give the stimulus a period and "
                    "measure a later beat."
                )
        return None


def _distances_from_border(space: Discretisation, is_weak: np.ndarray) -> np.ndarray:
    """In a straight line, to the nearest weak node in a cell that also has others."""
    dofs = space.dofs[: space.domain.owned_cells]
    dofs = dofs[~is_weak[dofs].all(axis=1)]
    border = np.vstack(space.comm.allgather(space.coordinates[np.unique(dofs[is_weak[dofs]])]))
    if not len(border):
        return np.full(space.size, np.inf)
    from scipy.spatial import KDTree  # It is slow to load.

    return KDTree(border).query(space.coordinates)[0]
