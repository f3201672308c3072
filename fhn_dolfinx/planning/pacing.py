"""`model.prepace` in a single cell: the first period of the case, over and over."""

import contextlib
import functools
import itertools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import sympy

from ..case.equations import Equations
from ..case.formula import Formula
from ..case.rest import rest_state
from ..case.rules import main_field
from ..case.schema import Case, Stimulus
from ..errors import InputError, RunError, warn
from ..formulas.pulses import edges_of_pulses
from ..formulas.sharing import substituted
from ..formulas.symbolic import T, Where, evaluate
from ..kernels.compiler import Compiler
from ..kernels.rosenbrock import Rosenbrock
from ..stepping.grids import same_time, segments
from .cell import Course, Values

# The run starts from the paced state, so the tolerance is this share of the accuracy, or less.
_TOLERANCE, _LOOSEST = 1e-2, 1e-5
# As margins, a state counts as 0 below the first share of its size, and a state without a size gets
# the second share of the largest.
_NEAR_ZERO, _DEFAULT_SIZE = 1e-2, 1e-3
# So many steps at least cross a period in which a formula uses t, and a pulse whose shape does.
_STEPS_OF_PERIOD, _STEPS_OF_PULSE = 2000, 100
_PASSIVE_RISE = 1.05  # A passive membrane rises by the pulse's charge at most. 5 % is a margin.
_PASSIVE_TIME = 3  # It stays raised for fewer than so many of the pulse's durations.
# These raises of the voltage are tried in turn. Those of a cell model are in mV.
_KICKS, _KICKS_IN_MILLIVOLTS = 2.0 ** np.arange(-14, 15), 2.0 ** np.arange(-4, 7)
_GAIN = 1.3  # A cell has fired if it goes this many times further than it was kicked.
_OTHER_KICK = 1.3  # of the usual one. As a margin, a wave lifts a cell no further than that.
_RECOVERED = 0.9  # A beat's duration is its APD90.
_LAG = sympy.Symbol("_lag")  # of a pulse's own time, over that of the cell

NO_BEAT = "model.prepace: the last pulse fired no beat. Strengthen the first stimulus."


class Excitation(NamedTuple):
    """Both are negative if the voltage falls when the cell fires, and 0 if it cannot fire."""

    threshold: float = 0.0  # the largest kick that was too weak
    #: What stands for a passing wave. Diffusion lifts a cell to the inflection of the front, about
    #: half way up, and the cell's own currents do the rest.
    kick: float = 0.0


class Regime(NamedTuple):
    """How one cell is paced."""

    values: Values
    stimuli: Sequence[bool]  # which of `Pacer.stimuli` it gets
    kick: float = 0.0


class Paced(NamedTuple):
    state: np.ndarray
    sizes: np.ndarray  # each state's peak in the last beat; of the voltage, its range
    fired: list[bool]  # in each beat
    steps: int


def beat_stimuli(case: Case) -> list[int]:
    """The first stimulus of u, those that touch it in time, and those that keep its rhythm."""
    assert case.model.prepace is not None
    period, stimuli = case.model.prepace.period, case.stimulus
    chosen = [index for index, x in enumerate(stimuli) if x.field == main_field(case)][:1]
    for own in (stimuli[index] for index in chosen):  # The list grows meanwhile.
        for index, other in enumerate(stimuli):
            begin = max(own.start, other.start)
            end = min(own.start + own.duration, other.start + other.duration)
            keeps_rhythm = other.period == period and max(own.start, other.start) < period
            if index not in chosen and (begin < end or same_time(begin, end) or keeps_rhythm):
                chosen.append(index)
    return chosen


class Pacer:
    """`expression_of` may put symbols of its own for parts of a formula."""

    def __init__(
        self,
        case: Case,
        equations: Equations,
        compiler: Compiler,
        expression_of: Callable[[Formula], sympy.Expr] = lambda formula: formula.expression,
    ) -> None:
        assert case.model.prepace is not None
        self.period, self.count = case.model.prepace.period, case.model.prepace.count
        self._equations, self._accuracy, names = equations, case.accuracy, list(case.fields)
        self.row, self.stimuli = names.index(main_field(case)), beat_stimuli(case)
        pulses = [case.stimulus[index] for index in self.stimuli]
        self._onset = min((pulse.start for pulse in pulses), default=0.0)
        #: Of the first pulse.
        self.duration = pulses[0].duration if pulses else 0.0
        if (longest := max((pulse.duration for pulse in pulses), default=0)) >= self.period:
            raise InputError(f"model.prepace.period: it must be longer than a pulse, {longest:g}.")
        # A stimulus with this period keeps its rhythm, if the first period holds its pulse.
        is_late = any(pulse.start + pulse.duration > self.period for pulse in pulses)
        lag = 0.0 if pulses and pulses[0].period == self.period and not is_late else self._onset
        self._onset -= lag
        self._pulses = [_in_period(pulse, self.period, lag) for pulse in pulses]
        amplitudes = (expression_of(equations.amplitudes[index]) for index in self.stimuli)
        self._amplitudes = [substituted(x, {T: T + _LAG}) for x in amplitudes]
        self._lag = lag
        self._switches = sympy.symbols(f"_switch:{len(pulses)}")
        drive = dict.fromkeys(names, sympy.S.Zero)
        drive |= {name: expression_of(formula) for name, formula in equations.source.items()}
        rates = list(map(expression_of, equations.reaction.values()))
        self._symbols = set().union(*(x.free_symbols for x in (*rates, *drive.values())))
        self._in_time = [x for x in (*rates, *drive.values()) if T in x.free_symbols]
        for pulse, switch, amplitude in zip(pulses, self._switches, self._amplitudes, strict=True):
            drive[str(pulse.field)] += Where(switch, amplitude, 0)
        self._ode = Rosenbrock(compiler, [*equations.fields.values()], rates, [*drive.values()])
        numbers = {symbol: sympy.Float(value, 17) for symbol, value in equations.numbers.items()}
        edges = edges_of_pulses([substituted(x, numbers) for x in self._in_time], self.period)
        self._segments = list(segments(self._pulses, self.period, edges))
        #: Whether a source may hold the pulses itself.
        self.has_timed_source = any(
            T in formula.expression.free_symbols for formula in equations.source.values()
        )

    def symbols(self, stimuli: Sequence[bool]) -> set[sympy.Symbol]:
        """Those on which a cell that gets these stimuli depends."""
        own = itertools.compress(self._amplitudes, stimuli)
        return self._symbols.union(*(amplitude.free_symbols for amplitude in own))

    def charges(self, values: Mapping[sympy.Symbol, Any]) -> list[np.ndarray]:
        """How far each stimulus alone would move the voltage of a membrane without currents."""
        charges = []
        for pulse, amplitude in zip(self._pulses, self._amplitudes, strict=True):
            count = _STEPS_OF_PULSE if T in amplitude.free_symbols else 1
            total = most = np.zeros(())
            for t in pulse.start + pulse.duration * (np.arange(count) + 0.5) / count:
                total = total + np.nan_to_num(
                    evaluate(amplitude, {**values, T: t, _LAG: self._lag})
                )
                most = np.maximum(most, np.abs(total))
            is_voltage = pulse.field == list(self._equations.fields)[self.row]
            charges.append(most * pulse.duration / count * is_voltage)
        return charges

    def excitation(self, values: Values) -> Excitation:
        """From the least kicks that fire the cell. Larger ones may leave its model's range."""
        rest, cell = rest_state(self._equations, values), self._cell(Regime(values, ()))

        def rise(kick: float, sign: int) -> float:
            start = rest + sign * kick * (np.arange(len(rest)) == self.row)
            voltages = cell(start, 0, self.period).states[:, self.row]
            return float((sign * (voltages - rest[self.row])).max())

        in_millivolts = self._equations.voltage is not None
        for sign in (1,) if in_millivolts else (1, -1):
            drift, heights = rise(0, sign), {}
            with contextlib.suppress(RunError):
                for kick in _KICKS_IN_MILLIVOLTS if in_millivolts else _KICKS:
                    if (height := rise(kick, sign)) > _GAIN * kick + drift:
                        heights[kick] = height
                    elif heights:
                        break
            if heights:
                height = heights[max(heights, key=lambda kick: heights[kick] - kick)]
                least = min(kick for kick in heights if heights[kick] > height / 2)
                return Excitation(sign * least / 2, sign * height / 2)
        return Excitation(0.0, rise(0, 1) / 2)  # An automatic cell fires without a kick.

    def paced(self, regime: Regime, height: float, *, replays: bool = True) -> Paced:
        """A beat is higher than `height`. Without `replays`, the time of formulas runs on."""
        state, cell = rest_state(self._equations, regime.values), self._cell(regime)
        own = zip(self.charges(regime.values), regime.stimuli, strict=False)
        charge = abs(regime.kick) + sum(float(charge) for charge, is_on in own if is_on)
        fired, steps, rest = [], 0, state[self.row]
        for beat in range(self.count):
            clock = 0.0 if replays else beat * self.period
            course = self._beat(cell, regime, rest, state, clock)
            state, voltages = course.states[-1], course.states[:, self.row]
            span, steps = np.ptp(voltages), steps + len(voltages)
            raised = np.diff(course.times) @ (np.abs(voltages[1:] - voltages[0]) > span / 2)
            lasts = not regime.kick and raised > _PASSIVE_TIME * self.duration
            fired.append(bool(span > abs(height) and (span > _PASSIVE_RISE * charge or lasts)))
        sizes = np.abs(course.states).max(axis=0)
        sizes[self.row] = span
        return Paced(state, sizes, fired, steps)

    def warning_of_time(self, regime: Regime) -> str | None:
        """A warning, if it matters that formulas change in the first period and do not repeat."""
        if not self._in_time or self.count == 1:
            return None
        paced, fields = self.paced(regime, 0), self._equations.fields
        known = {**regime.values, **dict(zip(fields.values(), paced.sizes, strict=True))}
        times = self.period * (np.arange(_STEPS_OF_PERIOD) + 0.5) / _STEPS_OF_PERIOD
        if not any(np.ptp(evaluate(x, known | {T: times})) for x in self._in_time):
            return None
        other = self.paced(regime, 0, replays=False).state
        errors = np.abs(other - paced.state) / np.where(paced.sizes > 0, paced.sizes, 1)
        if errors.max() <= self._accuracy:
            return None
        return (
            "model.prepace: a formula of t does not repeat with the period. Each beat has taken it "
            f"from t = 0 to {self.period:g}. If its time ran on, {list(fields)[errors.argmax()]} "
            f"would start {100 * errors.max():.2g} % apart. To avoid that, run the beats in the "
            "case itself."
        )

    def warning_of_kick(self, regime: Regime) -> str | None:
        """A warning, if the state depends on how we stand in for the wave."""
        paced = self.paced(regime, 0)
        other = self.paced(regime._replace(kick=_OTHER_KICK * regime.kick), 0).state
        errors = np.abs(other - paced.state) / np.where(paced.sizes > 0, paced.sizes, 1)
        if errors.max() <= 2 * self._accuracy:
            return None
        return (
            "model.prepace: a single cell does not stand well for tissue that a wave fires. With "
            f"another kick, {list(self._equations.fields)[errors.argmax()]} would start "
            f"{100 * errors.max():.2g} % apart, where accuracy = {self._accuracy:g}. To avoid "
            "that, run the beats in the case itself."
        )

    def lengthening(self, regime: Regime, delay: float) -> float:
        """By what share the next beat's duration changes if it comes so much later."""
        cell, state = self._cell(regime), self.paced(regime, 0).state
        finely = functools.partial(cell, longest=self.period / _STEPS_OF_PERIOD)
        durations, rest = [], rest_state(self._equations, regime.values)[self.row]
        for start in (state, cell(state, 0, delay).states[-1]):
            times, states = self._beat(finely, regime, rest, start, 0.0)
            kicked = np.searchsorted(times, self._onset)
            times, states = times[kicked:], states[kicked:]
            if self._onset:  # The beat may outlast the period.
                later = finely(states[-1], 0, self._onset)
                times = np.r_[times, later.times + self.period]
                states = np.r_[states, later.states]
            rise = (states[:, self.row] - states[0, self.row]) / regime.kick
            excess = rise - (1 - _RECOVERED) * rise.max()
            above = np.maximum(excess[1:], 0) + np.maximum(excess[:-1], 0)
            durations.append(np.diff(times) @ (above / (np.abs(excess[1:]) + np.abs(excess[:-1]))))
        return float(abs(durations[1] / durations[0] - 1))

    def _cell(self, regime: Regime) -> Any:
        """A function that gives the course from a state, between two times."""
        guess = np.abs(self._equations.rest_guess())
        tolerance = min(_TOLERANCE * self._accuracy, _LOOSEST)

        @functools.cache
        def constants(active: tuple[bool, ...], clock: float) -> tuple[np.ndarray, np.ndarray]:
            switches = dict(itertools.zip_longest(self._switches, active, fillvalue=False))
            return self._ode.constants({**regime.values, **switches, _LAG: self._lag - clock})

        def course(
            state: np.ndarray,
            start: float,
            end: float,
            active: tuple[bool, ...] = (),
            clock: float = 0.0,
            longest: float = np.inf,
        ) -> Course:
            if self._in_time:
                longest = min(longest, self.period / _STEPS_OF_PERIOD)
            if any(T in x.free_symbols for x in itertools.compress(self._amplitudes, active)):
                longest = min(longest, (end - start) / _STEPS_OF_PULSE)
            sizes = np.maximum(np.abs(state), guess)
            sizes[sizes == 0] = _DEFAULT_SIZE * (sizes.max() or 1)
            limits: Any = {"tolerance": tolerance, "small": _NEAR_ZERO * sizes, "longest": longest}
            return Course(
                *self._ode.follow(constants(active, clock), state, (start, end), **limits)
            )

        return course

    def _beat(
        self, cell: Any, regime: Regime, rest: float, state: np.ndarray, clock: float
    ) -> Course:
        """One period, at whose start the formulas have the time `clock`."""
        parts = []
        for segment in self._segments:
            if same_time(segment.start, self._onset) and regime.kick:
                parts.append(Course(np.array([clock + segment.start]), state[None]))
                # A wave lifts a cell that has not recovered no higher than one that has.
                share = max(1 - (state[self.row] - rest) / regime.kick, 0)
                state = state + share * regime.kick * (np.arange(len(state)) == self.row)
            active = tuple(a and b for a, b in zip(segment.active, regime.stimuli, strict=False))
            parts.append(cell(state, clock + segment.start, clock + segment.end, active, clock))
            state = parts[-1].states[-1]
        return Course(*map(np.concatenate, zip(*parts, strict=True)))


def _in_period(stimulus: Stimulus, period: float, lag: float) -> Stimulus:
    """One pulse. Only a burst that takes less than half of the period is kept whole."""
    is_burst = (stimulus.period or np.inf) * (stimulus.count or np.inf) < period / 2
    changes = {"start": stimulus.start - lag, "period": stimulus.period if is_burst else None}
    return stimulus.model_copy(update=changes)


def paced_cell(case: Case, equations: Equations, compiler: Compiler, values: Values) -> np.ndarray:
    """The first state of a cell that gets every stimulus."""
    pacer = Pacer(case, equations, compiler)
    regime, kick = Regime(values, [True] * len(pacer.stimuli)), pacer.excitation(values).kick
    paced = pacer.paced(regime, kick)
    if not pacer.stimuli and not (pacer.has_timed_source and any(paced.fired)):
        regime = Regime(values, (), required(kick))
        paced = pacer.paced(regime, kick)
    if not paced.fired[-1]:
        warn(NO_BEAT)
    if text := pacer.warning_of_time(regime):
        warn(text)
    return paced.state


def required(kick: float) -> float:
    if not kick:
        raise InputError("no pulse that was tried fires this cell. Give the case a [[stimulus]].")
    return kick
