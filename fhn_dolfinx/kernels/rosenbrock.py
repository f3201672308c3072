"""The ODEs of one cell, followed with adaptive steps by `c/rosenbrock.c`."""

from collections.abc import Sequence

import numpy as np
import sympy

from ..errors import RunError
from ..model.rates import Parameters, Rates
from .binding import ffi, kernel_source, pointer
from .compiler import Compiler
from .pointwise import Pointwise

_ROOM, _MOST_STEPS = 4096, 1_000_000  # The first is for one call of C. The second caps the cost.
_STUCK_SHARE = 2e-6  # of the way. Steps of this length cross it within that cap.


class Rosenbrock:
    """w′ = rates(w, t) + drive(t). They are compiled apart, since many drives share rates."""

    def __init__(
        self,
        compiler: Compiler,
        fields: Sequence[sympy.Symbol],
        rates: Sequence[sympy.Expr],
        drive: Sequence[sympy.Expr],
    ) -> None:
        self._rates = Pointwise(compiler, Rates(tuple(rates), tuple(fields)).routine())
        self._drive = Pointwise(compiler, Rates(tuple(drive), ()).routine())
        self._library = compiler.kernel(kernel_source("rosenbrock.c"))

    def constants(self, parameters: Parameters) -> tuple[np.ndarray, np.ndarray]:
        return self._rates.constants(parameters), self._drive.constants(parameters)

    def follow(
        self,
        constants: tuple[np.ndarray, np.ndarray],
        state: np.ndarray,
        span: tuple[float, float],
        *,
        tolerance: float,
        small: np.ndarray,
        longest: float,
    ) -> tuple[np.ndarray, np.ndarray]:
        """The times and the states of all steps. Below `small`, a state's tolerance is absolute."""
        (start, end), count, ode = span, len(state), ffi().new("struct ode *")
        ode.rates, ode.drive = (x.library.raw.evaluate_formulas for x in (self._rates, self._drive))
        ode.rate_constants, ode.drive_constants = map(pointer, constants)
        ode.fields, ode.tolerance, ode.small = count, tolerance, pointer(small)
        ode.least, ode.longest = _STUCK_SHARE * (end - start), min(longest, end - start)
        parts, work = [np.append(state, start)[None]], np.empty(2 * (count + 2) ** 2)
        while (t := parts[-1][-1, -1]) < end:
            course = np.empty((_ROOM, count + 1))
            course[0] = parts[-1][-1]
            rows = self._library.raw.follow_cell(ode, end, _ROOM, pointer(course), pointer(work))
            if not rows or len(parts) * _ROOM > _MOST_STEPS:
                raise RunError(
                    f"a single cell cannot be followed from t = {t:.6g} to {end:.6g}: its kinetics "
                    "run away or are not finite. Check the parameters and the stimulus."
                )
            parts.append(course[1:rows])
        course = np.concatenate(parts)
        return course[:, -1], course[:, :-1]
