"""The settings of the steps and of their solves."""

from ..case.equations import Equations
from ..case.schema import Case, gives
from .features import Feature, has_fast_exchange
from .survey import Survey

_ERROR_OF_STEPS = 1.7  # The error in a speed over time.tolerance is 0.7 to 2.3 for the presets.
# For ionic models it is up to the first factor, and at loose steps goes as the tolerance to the ¾.
# Both fit `benchmarks/accuracy.py cells`.
_IONIC_ERROR, _IONIC_ERROR_AT_ONE = 3.0, 0.3
_USUAL_STEPS = 300  # We guess that a run without a front takes this many.
# A solve's tolerance applies to the predictor's residual. With adaptive steps that is as small as
# the step's own error, but the next predictor multiplies what is left over by up to 2^(order + 1).
_LOOSEST_SOLVES = 0.02
# Without a wave, the amount of a field may be what is asked for, and a loose solve loses some.
# Newton's step starts from a predictor of one order less.
_PLAIN_SOLVES, _NEWTON_SOLVES = 1e-3, 1e-4
# With fixed steps, the solves are at least this tight, and keep this margin below the accuracy.
_FIXED_SOLVES, _FIXED_MARGIN = 1e-6, 100
# A front that invades an unstable state is pulled by its tail, where errors grow however small they
# are. The error in its speed is this many times larger for the same time.tolerance.
_INVASION_STEPS, _INVASION_SOLVES = 10, 1e-8


def _invades(features: list[Feature]) -> bool:
    return any(feature.invades for feature in features)


def tolerance(case: Case, features: list[Feature]) -> float | None:
    if case.time.tolerance and not gives(case.time, "tolerance") and _invades(features):
        return float(f"{case.time.tolerance / _INVASION_STEPS:.3g}")
    return case.time.tolerance


def error(case: Case, tolerance: float | None, features: list[Feature]) -> float | None:
    """The error that adaptive steps make in a wave's speed."""
    if tolerance and case.kinetics.is_ionic:
        return min(_IONIC_ERROR * tolerance, _IONIC_ERROR_AT_ONE * tolerance**0.75)
    factor = _INVASION_STEPS if _invades(features) else 1
    return tolerance and tolerance * _ERROR_OF_STEPS * factor


def reaction(case: Case, equations: Equations, survey: Survey, features: list[Feature]) -> str:
    time = case.time
    is_open = time.reaction == "diagonal" and not gives(time, "reaction")
    is_nodal = case.space.reaction == "nodal" or equations.is_cell_model
    if not is_open or is_nodal or equations.jumps():
        return time.reaction
    of_waves = [feature.wave.step for feature in features if feature.wave]
    step = time.step or min(of_waves, default=time.end / _USUAL_STEPS)
    return "implicit" if has_fast_exchange(equations, survey, step) else time.reaction


def solver_tolerance(case: Case, reaction: str, features: list[Feature]) -> float:
    if _invades(features):
        return _INVASION_SOLVES
    if case.time.tolerance is None and case.kinetics.is_ionic and case.time.order:
        return _LOOSEST_SOLVES if case.time.order <= 3 else _PLAIN_SOLVES
    if case.time.tolerance is None:
        return min(_FIXED_SOLVES, case.accuracy / _FIXED_MARGIN)
    if reaction == "implicit":
        return _NEWTON_SOLVES
    has_wave = any(feature.kind in ("front", "pattern") for feature in features)
    return _LOOSEST_SOLVES if has_wave else _PLAIN_SOLVES
