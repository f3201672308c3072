"""What a mesh must resolve: the fronts and patterns of the kinetics, and the case's own data."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import sympy

from ..case.equations import Equations
from ..case.formula import Formula
from ..case.rest import find_rest
from ..case.rules import main_field
from ..case.schema import Case
from ..errors import warn
from ..formulas.intervals import bounds
from ..formulas.symbolic import COORDINATES, T, evaluate, has_jumps
from ..kernels.compiler import Compiler
from ..model.definition import VOLTAGE
from ..model.node_equations import Groups
from ..system.sample import exchange
from .beat import Beat
from .cable import Cable
from .media import Medium
from .resolution import PEAK_SLOPE, TINY
from .survey import ROUNDING, Survey
from .trial import Trial
from .wave import Firing, Wave, find_wave, firings

_FAST_EXCHANGE = 3.0  # Such a gain cuts the steps to a fifth, and an implicit one costs about 3.
_OF_LENGTH = 0.5  # Random data is about as steep as a front this many of its lengths wide.
# The thresholds below are our own choices, and the counts cap the cost. None is derived.
_GROWING = 0.1  # A state is unstable, and not in exchange, if it grows by this share in a step.
_NEGLIGIBLE = 0.02  # A state that moves by less than this share of its range is not firing.
_ALIKE = 1e-3  # Two states ahead of a front are the same if they differ by less than this share.
_EARLY = 0.1  # Sharp data should be resolved once this share of the run has passed.
_BASELINE = 0.25  # A user reads a speed over at most this share of the domain.
_DIGITS = 9  # Of the states that are equally near rest to this many digits, the first counts.
_MOST_FIELDS = 3  # Each that is searched for a front costs runs of all fields.
_LEVELS = 2 ** np.arange(-14, 14, 1 / 16)  # A rate is sampled at these multiples of a field's size.
_CELL_STRIDE, _STATE_SAMPLES, _TIME_SAMPLES = 64, 9, 8


@dataclass(frozen=True)
class Feature:
    """A step in a field, as wide in a direction n as the root of n·Wn."""

    field: str
    squared_widths: np.ndarray  # W in each surveyed cell; 0 where there is no such step
    kind: str  # "front", "pattern", "data", or "edge" for data that only diffusion smooths
    wave: Wave | None = None
    firing: Firing | None = None
    trial: Trial | None = None
    invades: bool = False  # whether the state ahead of the front is unstable


def features_of(
    case: Case,
    equations: Equations,
    survey: Survey,
    compiler: Compiler,
    media: list[Medium],
    beats: list[Beat],
    groups: Groups,
) -> list[Feature]:
    """A cell model in mV has a beat for each medium."""
    features = []
    conducts = any(tensor.any() for tensor in survey.diffusion.values())
    if conducts and not case.model.manufactured and (beats or not is_linear(equations)):
        states = _initial_states(equations, survey)
        for index, medium in enumerate(media):
            tissue = _Medium(case, equations, survey, compiler, medium, groups)
            if beats:
                features += tissue.features_of_beat(beats[index])
            else:
                features += tissue.features(states[:, medium.cells])
    has_front = any(feature.kind == "front" for feature in features)
    of_data = _data(case, equations, survey)
    return features + [feature for feature in of_data if feature.kind == "data" or not has_front]


def has_fast_exchange(equations: Equations, survey: Survey, step: float) -> bool:
    """Whether the diagonal alone would hold steps of this size far back, at the start."""
    states, some = _initial_states(equations, survey), slice(None, None, _CELL_STRIDE)
    states = np.where(np.isfinite(states), states, np.array(equations.rest_guess())[:, None])
    known = survey.values | dict(zip(equations.fields.values(), states, strict=True))
    known = {symbol: values[some] for symbol, values in known.items()}
    jacobians = _finite(equations.jacobians_at(known))
    grows = np.linalg.eigvals(jacobians).real.max(axis=1) * step > _GROWING
    return bool((exchange(jacobians[~grows], step / 2) > _FAST_EXCHANGE).any())


def layer_widths(equations: Equations, survey: Survey, edges: list[Feature]) -> np.ndarray:
    """(cells, 3): how far into the tissue a jump or a boundary is felt at the start: √(D/σ).

    σ is the rate at which a field decays there. The thinnest of the diffusing fields counts, or
    else the width of one of the `edges`.
    """
    states, guess = _initial_states(equations, survey), np.array(equations.rest_guess())
    states = np.where(np.isfinite(states), states, guess[:, None])
    known = survey.values | dict(zip(equations.fields.values(), states, strict=True))
    squares = np.full((len(survey.weights), 3), np.inf)
    for name, tensor in survey.diffusion.items():
        row = list(equations.fields).index(name)
        [slope] = equations.slopes.at([(row, row)], known)
        decays, along = -_finite(slope).reshape(-1, 1), np.einsum("cii->ci", tensor)
        own = np.divide(along, decays, out=np.where(along > 0, np.inf, 0), where=decays > 0)
        squares = np.minimum(squares, own)
    return np.sqrt(
        np.min([squares, *(np.einsum("cii->ci", x.squared_widths) for x in edges)], axis=0)
    )


def _evaluated(expressions: list[sympy.Expr], known: dict[sympy.Symbol, Any]) -> np.ndarray:
    shape = np.broadcast_shapes(*{*map(np.shape, known.values())})
    return _finite([np.broadcast_to(evaluate(part, known), shape) for part in expressions])


def _finite(values: Any) -> np.ndarray:
    """What is not finite counts as 0."""
    return np.nan_to_num(values, nan=0, posinf=0, neginf=0)


def is_linear(equations: Equations) -> bool:
    """With one diffusing field, such kinetics make neither a front nor a pattern."""
    if equations.jumps() or sum(map(equations.diffuses, equations.fields)) > 1:
        return False
    return not any(map(equations.slopes.depends_on_fields, equations.slopes.entries))


def _at_start(formula: Formula, survey: Survey) -> np.ndarray:
    return np.broadcast_to(evaluate(formula.expression, survey.values), survey.weights.shape)


def _initial_states(equations: Equations, survey: Survey) -> np.ndarray:
    """(fields, cells), with NaN for a field that starts at rest."""
    given, missing = equations.exact | equations.initial, np.full(len(survey.weights), np.nan)
    rows = [_at_start(given[n], survey) if n in given else missing for n in equations.fields]
    return np.array(rows)


class _Medium:
    def __init__(
        self,
        case: Case,
        equations: Equations,
        survey: Survey,
        compiler: Compiler,
        medium: Medium,
        groups: Groups,
    ) -> None:
        cells, example, self._values = medium
        self._case, self._equations, self._survey, self._cells = case, equations, survey, cells
        self._names, self._spectra = list(equations.fields), dict[bytes, np.ndarray]()
        largest = {n: np.linalg.eigvalsh(x[example])[-1] for n, x in survey.diffusion.items()}
        diffusion = [largest.get(name, 0) for name in self._names]
        self._cable = Cable(compiler, equations, self._values, np.array(diffusion, float), groups)

    def features_of_beat(self, beat: Beat) -> list[Feature]:
        """A cell model's front, if it carries one."""
        if beat.firing is None or VOLTAGE not in self._survey.diffusion:
            return []
        wave = find_wave(self._cable, beat.firing)
        if wave is None:  # A violent release of calcium may have ended it, so idle states are held.
            moved = np.abs(beat.firing.excited - beat.firing.background)
            self._cable.held = moved < _NEGLIGIBLE * beat.scales
            wave = find_wave(self._cable, beat.firing)
        if wave and wave.speed:
            return [self._front(VOLTAGE, beat.firing, wave)]
        return [Feature(VOLTAGE, self._widths(VOLTAGE, beat.firing.rate), "pattern")]

    def features(self, states: np.ndarray) -> list[Feature]:
        """For each field, a front if one travels, or else the pattern of its fastest growth.

        A field that diffuses faster than one with a front is smoother than that front.
        """
        features, slowest = [], math.inf
        diffusion = dict(zip(self._names, self._cable.diffusion, strict=True))
        main, conducting = main_field(self._case), [x for x in self._names if diffusion[x]]
        passive = self._passive([x for x in conducting if x != main], states)
        likeliest = sorted(conducting, key=lambda x: (x != main, x in passive, diffusion[x]))
        for name in likeliest[:_MOST_FIELDS]:
            if (gamma := diffusion[name]) < slowest:
                features += (own := self._features_of(name, states))
                slowest = gamma if any(feature.kind == "front" for feature in own) else slowest
        untried = [x for x in likeliest[_MOST_FIELDS:] if x not in passive]
        if untried := [x for x in untried if diffusion[x] < slowest]:
            warn(
                f"{', '.join(untried[:5])}{', ...' * (len(untried) > 5)} may carry a front, but "
                f"only {_MOST_FIELDS} fields are searched for one. The cells and steps may be too "
                "coarse: measure the error with verify = true."
            )
        return features

    def _passive(self, names: list[str], states: np.ndarray) -> set[str]:
        """Those whose rate never rises with their own value, whether by a slope or by a jump.

        The other fields are held at their least, their largest and a typical value. A field that
        the case never makes negative is sampled from 0 upwards, as suits a concentration.
        """
        if not names:
            return set()
        ranges = np.array([self._range(*x) for x in zip(self._names, states, strict=True)])
        sizes = np.abs(ranges).max(axis=1)
        held = np.column_stack([ranges, np.where(sizes > 0, sizes, 1)])
        known, passive = self._known(held[..., None]), set()
        for name in names:
            low, _, size = held[self._names.index(name)]
            levels = size * np.concatenate([-_LEVELS[::-1] if low < 0 else [], [0], _LEVELS])
            own = known | {self._equations.fields[name]: levels}
            rates = evaluate(self._equations.reaction[name].expression, own) + 0 * levels
            with np.errstate(invalid="ignore"):
                if not (np.diff(rates) > ROUNDING * np.abs(rates[..., 1:])).any():
                    passive.add(name)
        return passive

    def _features_of(self, name: str, states: np.ndarray) -> list[Feature]:
        row = self._names.index(name)
        backgrounds = list(self._backgrounds(states, row))
        # A cubic's front has twice the rate of its steepest growth.
        linear = max(2 * self._jacobian(state)[row, row] for state in backgrounds)
        standing, dying = [], []
        for firing in self._firings(name, backgrounds, states[row]):
            wave = find_wave(self._cable, firing)
            if wave and wave.speed:
                return [self._front(name, firing, wave)]
            standing += [wave.rate] if wave else []
            dying.append(firing.rate)
        rate = max(linear, 0, *(standing or dying))
        return [Feature(name, self._widths(name, rate), "pattern")] if rate > 0 else []

    def _firings(
        self, name: str, backgrounds: list[np.ndarray], initial: np.ndarray
    ) -> Iterator[Firing]:
        """Those of kicked cells; then each background set against the next."""
        row, span = self._names.index(name), np.ptp(np.nan_to_num(initial, posinf=0, neginf=0))
        for background in backgrounds:
            fastest = max(np.abs(self._eigenvalues(background)).max(), 1 / self._case.time.end)
            size = np.abs([background[row], *self._range(name, initial)]).max() or 1.0
            for firing in firings(self._cable, background, row, size, fastest):
                if abs(firing.excited[row] - background[row]) > _NEGLIGIBLE * span:
                    yield firing
        if len(backgrounds) > 1 and backgrounds[0][row] != backgrounds[1][row]:
            between = np.linspace(backgrounds[0], backgrounds[1], _STATE_SAMPLES)
            rate = 2 * max(map(self._growth, between))
            for ahead, behind in itertools.permutations(backgrounds[:2]) if rate > 0 else ():
                yield Firing(row, ahead, behind, rate, duration=0.0)

    def _eigenvalues(self, state: np.ndarray) -> np.ndarray:
        """The fields have mostly the same backgrounds, so each state is looked at once."""
        if (key := state.tobytes()) not in self._spectra:
            self._spectra[key] = np.linalg.eigvals(self._jacobian(state))
        return self._spectra[key]

    def _growth(self, state: np.ndarray) -> float:
        """That of the fastest mode, or 0. Gershgorin's discs often spare the eigenvalues."""
        jacobian = self._jacobian(state)
        if (np.abs(jacobian).sum(axis=1) + 2 * jacobian.diagonal().clip(max=0) <= 0).all():
            return 0.0
        return max(float(self._eigenvalues(state).real.max()), 0.0)

    def _front(self, name: str, firing: Firing, wave: Wave) -> Feature:
        growth = 0 if self._equations.is_cell_model else self._growth(firing.background)
        if growth > ROUNDING * firing.rate:  # The tail falls by e over √(diffusion/growth).
            widths = self._widths(name, max(wave.rate, growth))
            return Feature(name, widths, "front", wave, firing, invades=True)
        way = wave.speed * min(firing.duration, self._case.time.end) / 2
        trial = Trial.of(wave, baseline=min(way, _BASELINE * self._survey.extent))
        return Feature(name, self._widths(name, wave.rate), "front", wave, firing, trial)

    def _widths(self, name: str, rate: float) -> np.ndarray:
        return self._survey.diffusion[name] * self._cells[:, None, None] / rate

    def _backgrounds(self, states: np.ndarray, row: int) -> Iterator[np.ndarray]:
        """The states that a front may run into: the field's extremes at the start, and rest."""
        equations = self._equations
        guess = np.array(equations.rest_guess())
        is_sought = np.isnan(states).any() and not equations.is_cell_model
        rest = find_rest(equations, self._values, guess) if is_sought else None
        states = np.where(np.isfinite(states), states, (guess if rest is None else rest)[:, None])
        rates = np.abs(
            _evaluated([x.expression for x in equations.reaction.values()], self._known(states))
        )
        shares = rates / np.maximum(rates.max(axis=1, keepdims=True), TINY)
        residual = shares.sum(axis=0).round(_DIGITS)
        span, seen = np.ptp(states[row]), []
        for signed in (states[row], -states[row])[: 2 if span else 1]:
            extreme = signed <= signed.min() + _ALIKE * span
            seen.append(states[:, np.where(extreme, residual, np.inf).argmin()])
            yield seen[-1]
        rest = find_rest(equations, self._values, seen[0])
        if rest is not None and not any(np.allclose(rest, x, rtol=_ALIKE, atol=0) for x in seen):
            yield rest

    def _known(self, states: np.ndarray) -> dict[sympy.Symbol, Any]:
        return self._values | dict(zip(self._equations.fields.values(), states, strict=True))

    def _jacobian(self, state: np.ndarray) -> np.ndarray:
        return _finite(self._equations.jacobians_at(self._known(state)))

    def _range(self, name: str, initial: np.ndarray) -> tuple[float, float]:
        """The least and the largest value that the case itself gives a field."""
        case, equations, end = self._case, self._equations, self._case.time.end
        gamma = self._cable.diffusion[self._names.index(name)]
        formulas = [(equations.source.get(name), end)]
        for stimulus, amplitude in zip(case.stimulus, equations.amplitudes, strict=True):
            formulas += [(amplitude, stimulus.duration)] if stimulus.field == name else []
        for boundary in equations.boundaries:
            formulas += [(boundary["value"].get(name), 1.0)]
            formulas += [(boundary["flux"].get(name), math.sqrt(end / gamma) if gamma else 0.0)]
        # Samples of the time would miss a pulse, and bounds over all of it may be infinite.
        times = end * np.linspace(0, 1, _TIME_SAMPLES + 1)[:, None]
        during = {symbol: (x, x) for symbol, x in self._survey.values.items()}
        during[T] = times[:-1], times[1:]
        sizes = [initial]
        for formula, factor in formulas:
            sizes += [factor * x for x in bounds(formula.expression, during)] if formula else []
        values = _finite(np.concatenate([np.ravel(size) for size in sizes]))
        return values.min(), values.max()


def _data(case: Case, equations: Equations, survey: Survey) -> Iterator[Feature]:
    """Initial values and sources, as they are after a little diffusion."""
    given = equations.exact | equations.initial
    driven = {entry.field for entry in case.stimulus if entry.where != "all"}
    driven |= {n for entry in case.boundary for n in (*entry.value, *entry.flux, *entry.robin)}
    for name in equations.fields:
        spread = survey.diffusion.get(name, np.zeros((len(survey.weights), 3, 3)))
        spread = spread * _EARLY * case.time.end
        own = [given.get(name), None if case.model.manufactured else equations.source.get(name)]
        formulas = [equations.expanded(formula) for formula in own if formula]
        if name in driven or any(has_jumps(formula.expression) for formula in formulas):
            yield Feature(name, spread, "edge")
        lasting = [t for part in equations.diffusions_of(name) for t in (part.along, part.across)]
        # Diffusion smooths the data in a field, but not that in its coefficients.
        for parts, added in (formulas, spread), ([equations.reaction[name], *lasting], 0 * spread):
            for symbol in equations.needed_by(*parts) & survey.lengths.keys():
                width = _OF_LENGTH * survey.lengths[symbol]
                yield Feature(name, width**2 * np.eye(3) + added, "data")
        for formula in formulas:
            slopes = (Formula(formula.key, formula.expression.diff(axis)) for axis in COORDINATES)
            values, *gradient = (_at_start(part, survey) for part in (formula, *slopes))
            known = np.isfinite([values, *gradient]).all(axis=0)
            steepest = np.linalg.norm(gradient, axis=0)[known].max(initial=0)
            if steepest > 0 and np.ptp(values[known]) > 0:
                width = PEAK_SLOPE * np.ptp(values[known]) / steepest
                yield Feature(name, width**2 * np.eye(3) + spread, "data")
