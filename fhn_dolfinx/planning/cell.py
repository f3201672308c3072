"""The kinetics in a single cell, by LSODA."""

import functools
import itertools
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import sympy

from ..case.equations import Equations
from ..case.rules import main_field
from ..case.schema import Case
from ..errors import RunError
from ..formulas.symbolic import T, evaluate
from ..kernels.compiler import Compiler
from ..kernels.pointwise import Pointwise

type Function = Callable[[float, np.ndarray], np.ndarray]  # of the time and the state
type Values = Mapping[sympy.Symbol, float]  # of every parameter and coordinate

# Cell models are in mV and ms. These raises of the voltage are tried in turn, and the last are for
# models that say mV and mean a number near 1.
_KICKS = (32.0, 64.0, 8.0, 2.0, 0.5)
LATENCY = 40.0  # A kicked cell fires within this time, if at all. It is a margin.
KICK_RTOL = 1e-4  # A kicked cell gives only scales, so a loose tolerance does.
_MOST_STEPS = 500_000  # This caps the cost of a stretch.
# LSODA is stuck, as on a switch that its own rates push it back to, when so many steps take it no
# further than this share of the stretch. As many Euler steps of that length then take it on.
_STUCK_STEPS, _STUCK_SHARE = 100, 2e-6
# As margins, a state counts as 0 below the first share of its size, a state without a size gets the
# second share of the largest, and a step spans at most the third of a drive that varies.
_NEAR_ZERO, _DEFAULT_SIZE, _DRIVEN_STEP = 1e-2, 1e-3, 1e-2
_DIFFERENCE = 1e-7  # Near √ε, the truncation and the rounding of a forward difference balance.


class Stretch(NamedTuple):
    """A time without a switch, in which the fields with these rows get more rates."""

    start: float
    end: float
    drive: Mapping[int, sympy.Expr] = {}


class Course(NamedTuple):
    times: np.ndarray
    states: np.ndarray  # (times, fields)


class Cell:
    def __init__(self, case: Case, equations: Equations, compiler: Compiler) -> None:
        self._compiler, self._formulas = compiler, equations.rates
        self._sizes = np.abs(equations.rest_guess())
        self.row = list(equations.fields).index(main_field(case))

    def identity(self, values: Values) -> tuple[object, ...]:
        """All that its course depends on, for the cache."""
        return self._formulas, self._formulas.used(values), self._sizes.tolist(), self.row

    @functools.cached_property
    def _rates(self) -> Pointwise:
        return Pointwise(self._compiler, self._formulas.routine())

    @functools.cached_property
    def _solver(self) -> Any:
        with self._compiler.clock("setup"):
            from scipy.integrate import LSODA  # It is slow to load.
        return LSODA

    def rates(self, values: Values) -> Function:
        """The rates as a function of the time and of states with the shape (fields, cells)."""
        function = self._rates.given(values)

        def at(t: float, states: np.ndarray) -> np.ndarray:
            inputs = np.empty((len(states) + 1, states.shape[1]))
            inputs[:-1], inputs[-1] = states, t
            return function(inputs)

        return at

    def course(
        self, values: Values, state: np.ndarray, stretches: Iterable[Stretch], tolerance: float
    ) -> Course:
        """The states at LSODA's own steps."""
        rates = self.rates(values)
        times: list[np.ndarray] = []
        states: list[np.ndarray] = []
        for stretch in stretches:
            part = self._cross(rates, values, state, stretch, tolerance)
            times.append(part.times[bool(times) :])
            states.append(part.states[bool(states) :])
            state = part.states[-1]
        return Course(np.concatenate(times), np.concatenate(states))

    def _cross(
        self, rates: Function, values: Values, state: np.ndarray, stretch: Stretch, rtol: float
    ) -> Course:
        def driven(t: float, state: np.ndarray) -> np.ndarray:
            result = rates(t, state[:, None])[:, 0]
            for row, rate in stretch.drive.items():
                result[row] += float(rate) if rate.is_Number else evaluate(rate, {**values, T: t})
            return result

        length = stretch.end - stretch.start
        moved = length * np.abs(driven(stretch.start, state))
        sizes = np.maximum(np.abs(state), self._sizes)
        sizes[sizes == 0] = _DEFAULT_SIZE * max(sizes.max(), moved.max()) or 1
        options: dict[str, Any] = {"rtol": rtol, "atol": _NEAR_ZERO * rtol * sizes}
        if any(not drive.is_Number for drive in stretch.drive.values()):
            options["max_step"] = _DRIVEN_STEP * length
        options["jac"] = slopes = functools.partial(jacobian, rates, sizes=sizes)
        times, states, least = [stretch.start], [state], _STUCK_SHARE * length
        with warnings.catch_warnings(action="ignore"):
            while times[-1] < stretch.end:
                solver = self._solver(driven, times[-1], states[-1], stretch.end, **options)
                for t, new in itertools.chain(
                    _own_steps(solver, least), _euler(solver, driven, slopes, least)
                ):
                    if len(times) > _MOST_STEPS or not np.isfinite(new).all():
                        raise RunError(
                            f"a single cell cannot be followed beyond t = {t:.6g}: its kinetics "
                            "run away or are not finite. Check the parameters and the stimulus."
                        )
                    times.append(t)
                    states.append(new)
        return Course(np.array(times), np.array(states))

    def kicked(self, values: Values, state: np.ndarray, end: float) -> tuple[float, Course] | None:
        """A raise of the voltage that fires the cell, and the course from there until `end`."""
        for kick in _KICKS:
            start = state + kick * (np.arange(len(state)) == self.row)
            try:
                first = self.course(values, start, [Stretch(0, min(LATENCY, end))], KICK_RTOL)
                if first.states[:, self.row].max() < start[self.row] + kick / 2:
                    continue
                if end <= LATENCY:
                    return kick, first
                rest = self.course(values, first.states[-1], [Stretch(LATENCY, end)], KICK_RTOL)
            except RunError:
                continue
            joined = (np.concatenate([a, b[1:]]) for a, b in zip(first, rest, strict=True))
            return kick, Course(*joined)
        return None


def _own_steps(solver: Any, least: float) -> Iterator[tuple[float, np.ndarray]]:
    """LSODA's steps, until it ends, fails or is stuck."""
    times = [solver.t]
    while solver.status == "running":
        solver.step()
        if solver.t > times[-1]:
            yield solver.t, solver.y
        times.append(solver.t)
        if len(times) > _STUCK_STEPS and times[-1] - times[-_STUCK_STEPS] < least:
            return


def _euler(
    solver: Any, rates: Function, slopes: Function, step: float
) -> Iterator[tuple[float, np.ndarray]]:
    """Euler steps from where a solver has stopped, with each state's own decay implicit."""
    t, state = solver.t, solver.y
    for later in np.unique(np.minimum(t + step * np.arange(_STUCK_STEPS), solver.t_bound))[1:]:
        decay = np.maximum(-slopes(t, state).diagonal(), 0)
        t, state = later, state + (later - t) * rates(t, state) / (1 + (later - t) * decay)
        yield t, state


def jacobian(rates: Function, t: float, state: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """The Jacobian by forward differences, from one call of `rates`."""
    steps = _DIFFERENCE * np.maximum(np.abs(state), _NEAR_ZERO * sizes)
    values = rates(t, np.column_stack([state[:, None] + np.diag(steps), state]))
    return np.nan_to_num((values[:, :-1] - values[:, -1:]) / steps, posinf=0, neginf=0)
