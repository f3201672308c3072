"""Finding the keys of a case that would have no effect."""

from ..errors import InputError, suggestion, warn
from .equations import Equations
from .schema import Case


def check_usage(case: Case, equations: Equations) -> None:
    """Refuse those that look like a mistake, and warn of the others."""
    defaults = case.kinetics.parameters
    for name, value in case.model.parameters.items():
        if name not in equations.used and name not in defaults:
            known = f" {suggestion(name, defaults)}" if defaults else ""
            raise InputError(f"model.parameters.{name}: no formula uses it. Remove it.{known}")
        if name not in equations.used and value != defaults[name]:
            warn(f"model.parameters.{name} has no effect: no formula uses it.")
    for name in case.data_names:
        if name not in equations.used:
            warn(f"data.{name} has no effect: no formula uses it.")
    for index, boundary in enumerate(case.boundary):
        for name in boundary.flux:
            if not equations.diffuses(name):
                raise InputError(
                    f"boundary[{index}].flux.{name}: {name} does not diffuse, so it has no "
                    "flux. Give it a diffusion, or use a stimulus."
                )
        for name in boundary.robin:
            if not equations.diffuses(name):
                warn(f"boundary[{index}].robin.{name} has no effect: {name} does not diffuse.")
    for index, stimulus in enumerate(case.stimulus):
        if stimulus.start >= case.time.end:
            warn(f"stimulus[{index}] has no effect: it starts at or after time.end.")
    if case.mesh.fibres is not None and not equations.anisotropic:
        warn("mesh.fibres has no effect: no diffusion differs along and across them.")
    if case.space.gradient_penalty and not any(map(equations.diffuses, equations.fields)):
        warn("space.gradient_penalty has no effect: no field diffuses.")
