"""The still pictures that a run's results allow."""

import functools
import warnings
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from PIL.Image import Image

from ..errors import InputError, warn
from .pictures import Pictures
from .results import Results
from .sheet import jpeg, png


class Still(NamedTuple):
    file: str
    title: str
    data: bytes


def stills(results: Results) -> list[Still]:
    """A quick report's later pictures go only into the page. As JPEG, they take far less time."""
    return [
        Still(file, title, (jpeg if results.is_quick and index else png)(image))
        for index, (file, title, image) in enumerate(_images(results))
    ]


def _images(results: Results) -> Iterator[tuple[str, str, Image]]:
    pictures, frames, has_time = Pictures(results), results.frames, not results.is_quick
    yield "final.png", "Last state", pictures.final()
    if results.is_quick and frames.ambient_dimension < 3:
        return  # the viewer shows the rest, in any browser
    if results.maps:
        yield "activation.png", "The first wave", pictures.activation(results.maps)
    if has_time and len(frames.times) > 1:
        yield "snapshots.png", "Snapshots", pictures.snapshots()
        if frames.ambient_dimension == 1:
            yield "space-time.png", "Space and time", pictures.space_time()
    if has_time and (exact := _exact_solutions(results)):
        yield "errors.png", "Against the exact solution", pictures.errors(exact)
    if results.table("tips.csv"):
        yield "tips.png", "Spiral tips", pictures.tips()
    if results.table("filament_points.csv") and results.table("filaments.csv"):
        yield "filaments.png", "Filaments", pictures.filaments()
    if has_time:
        yield from _curves(results)


def _curves(results: Results) -> Iterator[tuple[str, str, Image]]:
    from .curves import drawn, steps, traces  # Matplotlib is slow to load.

    if probes := results.table("probes.csv"):
        labels = {name: results.label(name) for name in results.names}
        yield "probes.png", "Probes", drawn(traces(results, probes, "probe", labels))
    if ecg := results.table("ecg.csv"):
        labels = {"potential": "potential"}
        yield "ecg.png", "Pseudo-ECG", drawn(traces(results, ecg, "electrode", labels))
    if table := results.table("steps.csv"):
        yield "steps.png", "Steps", drawn(steps(table, results.label("t")))


def _exact_solutions(results: Results) -> dict[str, Callable[[np.ndarray, float], np.ndarray]]:
    fields = results.case["fields"]
    if not (names := [name for name in results.names if "exact" in fields.get(name, ())]):
        return {}
    # These are slow to load.
    from ..case.equations import Equations
    from ..case.model import resolve_model
    from ..case.validation import validate
    from ..formulas.symbolic import T, at_points, evaluate

    case = validate(results.case)
    try:
        with warnings.catch_warnings(action="ignore"):
            resolve_model(case)
    except InputError as error:  # its model file may have gone
        warn(f"errors.png is left out: {error}")
        return {}
    equations = Equations(case)
    exact = {name: equations.expanded(equations.exact[name]).expression for name in names}

    def solution(name: str, points: np.ndarray, t: float) -> np.ndarray:
        return evaluate(exact[name], {**at_points(points), T: t})

    known = [name for name in names if not exact[name].free_symbols & equations.data]
    return {name: functools.partial(solution, name) for name in known}
