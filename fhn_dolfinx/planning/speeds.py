"""The speeds that a case gives, and the diffusion with which the continuum has them."""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace

import numpy as np
import sympy

from ..case.equations import Diffusion, Equations
from ..errors import InputError
from .cable import Grid
from .features import Feature
from .media import Medium, clusters
from .survey import ROUNDING, Survey
from .trial import zeros
from .wave import BUFFER, REFERENCE_DEGREE, Wave

DIRECTIONS = ("along", "across")

# Each medium costs a cable and its own matching, which caps their number. Between media that lie
# this share of a parameter's range apart, the diffusion is interpolated.
_MOST_MEDIA, _GAP = 8, 0.2
# In widths, a front settles over the first distance, and is timed over the second. Its steps are
# the planner's over the third number. That gives Nagumo's exact speed to 1e-4.
_SETTLING, _TIMED, _SHORTER = 30, 40, 3
_CELL, _PROBES, _CHUNKS = 1.0, 41, 60  # The cells are in widths. Chunks of steps save memory.
_TOLERANCE, _MOST_ROUNDS = 1e-3, 20  # of the speed, where other fields diffuse too
_TRIED = (1, 1e2, 1e4, 1e-2)  # Beside such fields, a wave is sought at these multiples of speed².

type Search = Callable[[Survey, list[Medium]], list[Feature]]


def field_with_speed(equations: Equations) -> str | None:
    """The rules allow one. A speed of 0 is a scar, which needs no matching."""
    parts = ((name, part) for name in equations.fields for part in equations.diffusions_of(name))
    return next((name for name, part in parts if any(part.speeds or ())), None)


@dataclass(frozen=True)
class Front:
    """The wave of one medium in one direction, without the error of any mesh."""

    speed: float
    diffusion: float
    width: float
    level: float  # half way up
    positions: np.ndarray  # from its middle, in widths. It runs to the right.
    state: np.ndarray  # (fields, positions)


@dataclass(frozen=True)
class Conductor:
    """One medium, with the speeds that it is to have."""

    key: str
    place: list[float]  # of a typical cell
    values: dict[sympy.Symbol, float]  # of its parameters and coordinates
    traits: np.ndarray  # see `Speeds.traits`
    others: dict[str, list[float]]  # the diffusion of the other fields, in each direction
    fronts: list[Front | None]  # in each direction; None for a speed of 0

    @property
    def speeds(self) -> tuple[float, ...]:
        return tuple(front.speed if front else 0.0 for front in self.fronts)

    @property
    def continuum(self) -> np.ndarray:
        return np.array([front.diffusion if front else 0.0 for front in self.fronts])


class Speeds:
    """The fronts that have a field's speeds in the continuum. It works on one rank."""

    def __init__(self, equations: Equations, field: str) -> None:
        self.field, self._equations = field, equations
        parts = equations.diffusions_of(field)
        # Tissue without a fibre conducts in all directions as it would across one.
        self._parts = parts + [
            Diffusion(x.across, x.across, x.speeds and x.speeds[-1:] * len(x.speeds)) for x in parts
        ]
        rates = (rate.expression.free_symbols for rate in equations.reaction.values())
        self._symbols = set().union(*rates)
        self._fronts: dict[tuple, Front] = {}

    def cells(self, parts: np.ndarray, speeds: tuple[float, ...] | None = None) -> np.ndarray:
        """A mask of the cells that conduct at these speeds, or at any that is given."""
        own = [x.speeds == speeds if speeds else any(x.speeds or ()) for x in self._parts]
        return np.array(own)[parts]

    def traits(
        self, values: Mapping[sympy.Symbol, np.ndarray], tensors: Iterable[np.ndarray], count: int
    ) -> np.ndarray:
        """(cells, traits): all that a wave depends on. `tensors` are those of the other fields."""
        columns = [
            values[x] for x in sorted(self._symbols & values.keys(), key=str) if x.name != "t"
        ]
        columns += [np.einsum("cii->c", tensor) for tensor in tensors]
        return np.reshape([np.broadcast_to(np.ravel(x), count) for x in columns], (-1, count)).T

    def conductors(self, survey: Survey, search: Search) -> list[Conductor]:
        """Return the media that have a speed. Call it once, since it changes the survey.

        That has the squares of the speeds for a diffusion, and gets the continuum's instead.
        """
        parts, found = survey.parts[self.field], []
        others = {name: x for name, x in survey.diffusion.items() if name != self.field}
        traits = self.traits(survey.values, others.values(), len(parts))
        traces = [np.einsum("cii->c", tensor) for tensor in others.values()]
        for speeds in dict.fromkeys(x.speeds for x in self._parts if x.speeds and any(x.speeds)):
            if not (cells := self.cells(parts, speeds)).any():
                continue
            for medium in clusters(self._equations, survey, traces, cells, _MOST_MEDIA, _GAP):
                key = self._parts[parts[medium.example]].along.key
                own = {n: _principal(x[medium.example]) for n, x in others.items()}
                fronts = []
                for index, speed in enumerate(speeds):
                    other_diffusions = {name: x[index] for name, x in own.items()}
                    identity = (traits[medium.example].tobytes(), *other_diffusions.values())
                    arguments = key, speed, other_diffusions, survey, medium, search
                    fronts.append(self._front(identity, *arguments) if speed else None)
                place = survey.vertices[medium.example].mean(axis=0).tolist()
                found.append(
                    Conductor(key, place, medium.values, traits[medium.example], own, fronts)
                )
                survey.diffusion[self.field][medium.cells] *= (
                    found[-1].continuum.max() / max(speeds) ** 2
                )
        return found

    def _front(
        self,
        identity: tuple,
        key: str,
        speed: float,
        other_diffusions: dict[str, float],
        survey: Survey,
        medium: Medium,
        search: Search,
    ) -> Front:
        """If nothing else diffuses, the speed goes with the root of the diffusion."""

        def front_at(diffusion: float) -> Front | None:
            values = {self.field: diffusion, **other_diffusions}
            ones = np.broadcast_to(np.eye(3), survey.diffusion[self.field].shape)
            tensors = {name: x * ones for name, x in values.items()}
            for feature in search(replace(survey, diffusion=tensors), [medium]):
                if feature.wave and feature.field == self.field and not feature.invades:
                    return _timed(feature.wave)
            return None

        is_alone = not any(other_diffusions.values())
        identity = identity if is_alone else (*identity, speed)
        tries = (front_at(x * speed**2) for x in _TRIED[: 1 if is_alone else None])
        front, slope = self._fronts.get(identity) or next(filter(None, tries), None), 0.5
        for _ in range(_MOST_ROUNDS):
            if front is None:
                break
            gap = math.log(speed / front.speed)
            if is_alone or abs(gap) < _TOLERANCE:
                self._fronts[identity], ratio = front, speed / front.speed
                diffusion, width = front.diffusion * ratio ** (1 / slope), front.width * ratio
                return replace(front, speed=speed, diffusion=diffusion, width=width)
            step = float(np.clip(gap / slope, -3, 3))
            if later := front_at(front.diffusion * math.exp(step)):
                front, slope = later, max(math.log(later.speed / front.speed) / step, 0.25)
            else:  # The wave has died, so the next step is shorter.
                slope *= 2
        place = ", ".join(f"{x:.4g}" for x in survey.vertices[medium.example].mean(axis=0))
        raise InputError(
            f"{key}: at ({place}), the kinetics carry no wave of {self.field} that runs into "
            f"tissue at rest{'' if is_alone else f' at the speed {speed:g}'}. Give a diffusion "
            "instead, in a [[region]] if only a part of the tissue is like that."
        )


def _principal(tensor: np.ndarray) -> list[float]:
    """Along and across the fibres: the eigenvalue that is single, and the one that is double."""
    low, middle, high = np.linalg.eigvalsh(tensor).clip(0).tolist()
    return [high if high - middle > middle - low else low, middle]


def _timed(wave: Wave) -> Front | None:
    """The planner knows a wave's speed to about 1 %. None if it does not last."""
    if not wave.speed > 0:
        return None
    width, row, way = wave.width, wave.row, _SETTLING + _TIMED
    grid = Grid(math.ceil((way + 3 * BUFFER) / _CELL), _CELL * width, REFERENCE_DEGREE)
    state = wave.grid.sample(wave.state, grid.nodes + wave.position - BUFFER * width)
    probes = width * (BUFFER + np.linspace(_SETTLING, way, _PROBES))
    step, traces = wave.step / _SHORTER, [grid.sample(state[[row]], probes) - wave.level]
    # Each chunk starts at a lower order, so there are few. They last for thrice the expected time.
    count = math.ceil(3 * way * width / (wave.speed * step * _CHUNKS))
    with np.errstate(all="ignore"):
        for _ in range(_CHUNKS):
            levels = wave.cable.run(grid, state, step, count)
            state = levels[-1]
            traces.append(grid.sample(levels[1:, row], probes) - wave.level)
            if (traces[-2][:, -1] * traces[0][0, -1] <= 0).any():
                break
        course = np.concatenate(traces)
        times = step * zeros(course, course * course[0] <= 0)
    if not (np.diff(times) > ROUNDING * step).all():
        return None
    speed, diffusion = 1 / np.polyfit(probes, times, 1)[0], wave.cable.diffusion[row]
    positions = (wave.grid.nodes - wave.position) / width
    return Front(float(speed), float(diffusion), width, wave.level, positions, wave.state)
