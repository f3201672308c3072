"""Waves in excitable media, by high-order finite elements on FEniCSx.

The names in `__all__` are the public API. Every submodule is private.
"""

import importlib
import sys
from typing import TYPE_CHECKING, Any

from .errors import CaseWarning, InputError, RunError
from .process.installation import ImportOrder, load_dolfinx

if TYPE_CHECKING:
    from .case.loading import load_case
    from .case.schema import Case
    from .report.making import plot
    from .runner import Result, run
    from .simulation import Simulation, State

__version__ = "0.1.0"
__all__ = [
    "Case",
    "CaseWarning",
    "InputError",
    "Result",
    "RunError",
    "Simulation",
    "State",
    "load_case",
    "plot",
    "run",
]

# Loaded on first use, so that `--help` needs no DOLFINx.
_WITHOUT_DOLFINX = {"Case": "case.schema", "load_case": "case.loading", "plot": "report.making"}
_WITH_DOLFINX = {
    "Result": "runner",
    "run": "runner",
    "Simulation": "simulation",
    "State": "simulation",
}

sys.meta_path.insert(0, ImportOrder)


def __getattr__(name: str) -> Any:
    if name in _WITH_DOLFINX:
        load_dolfinx()
    module = (_WITHOUT_DOLFINX | _WITH_DOLFINX).get(name)
    if module is None:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f".{module}", __name__), name)
