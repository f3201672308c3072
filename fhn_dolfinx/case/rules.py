"""What keys mean together: defaults that depend on other keys, and keys that exclude each other."""

import itertools
import math

from ..errors import InputError, located, suggestion
from ..formulas.jumps import is_smooth
from ..formulas.parsing import parse
from ..model.definition import Definition
from .model import resolve_model
from .schema import (
    DEFAULT_ACCURACY,
    Case,
    Mesh,
    Output,
    Space,
    Stimulus,
    Time,
    gives,
    owners,
    suggest,
)

MAX_STEPS = 10**9
MAX_FRAMES = 10**5
MAX_PULSES = 10**6
GRID_KEYS = ("step", "intervals", "tolerance")
_LOOSEST_STEPS = 0.03  # It is what the loosest accuracy gives without an ionic model.
BOX_CELLS = {
    1: ("interval",),
    2: ("triangle", "quadrilateral"),
    3: ("tetrahedron", "hexahedron"),
}


def resolve(case: Case) -> None:
    """Fill in the defaults, and refuse what contradicts itself."""
    _resolve_mesh(case.mesh)
    _check_data(case)
    _check_space(case.space, case.time)
    resolve_model(case)
    _resolve_time(case.time, case.accuracy, case.kinetics)
    _check_output(case.output, case.time.end)
    for index, stimulus in enumerate(case.stimulus):
        stimulus.field = stimulus.field or main_field(case)
        _check_stimulus(stimulus, f"stimulus[{index}]", case.time.end)
    _check_field_names(case)
    _check_entries(case)
    _check_speeds(case)


def main_field(case: Case) -> str:
    """The excitable field: u, or else the first."""
    return "u" if "u" in case.fields else next(iter(case.fields))


def saved_fields(case: Case) -> list[str]:
    return case.output.fields or ([main_field(case)] if case.kinetics.is_cell else [*case.fields])


def _require(condition: object, message: str) -> None:
    if not condition:
        raise InputError(message)


def _resolve_mesh(mesh: Mesh) -> None:
    _require(not (mesh.box and mesh.file), "mesh.box and mesh.file exclude each other. Keep one.")
    for key in ("data", "tags", "weld"):
        _require(mesh.file or not getattr(mesh, key), f"mesh.{key}: it needs mesh.file. Remove it.")
    axes = mesh.periodic or []
    _require(len({*axes}) == len(axes), "mesh.periodic: name each axis once.")
    if mesh.box is None:
        for key in ("cells", "grid", "cuts", "cell_type"):
            _require(getattr(mesh, key) is None, f"mesh.{key}: only a box uses it. Remove it.")
        return
    low, high = ([corner] if isinstance(corner, float) else corner for corner in mesh.box)
    mesh.box = [low, high]
    _require(
        len(low) == len(high) and all(a < b for a, b in zip(low, high, strict=True)),
        "mesh.box: give the lower corner, then the upper one, such as [[0, 0], [2, 1]].",
    )
    dimension = len(low)
    for axis in axes:
        _require(axis in "xyz"[:dimension], f'mesh.periodic: the box has no "{axis}". Remove it.')
    if isinstance(mesh.cells, int):
        mesh.cells = [mesh.cells] * dimension
    _require(
        mesh.cells is None or len(mesh.cells) == dimension,
        f"mesh.cells: the box has {dimension} dimension(s). Give one count for each.",
    )
    if mesh.grid is not None:
        _resolve_grid(mesh, mesh.grid, [*map(list, zip(low, high, strict=True))])
    _require(
        mesh.cells or not mesh.cuts,
        "mesh.cuts: an open box finds its own. Give mesh.cells or mesh.grid too, or remove them.",
    )
    for text in mesh.cuts or ():
        with located("mesh.cuts"):
            function = parse(text, "xyz"[:dimension])
        _require(
            function.free_symbols and is_smooth(function),
            f'mesh.cuts: "{text}" is no smooth formula of the coordinates. For a wall along '
            'abs(x - y) < 1, give its two sides: "x - y - 1" and "x - y + 1".',
        )
    suggest(mesh, "cell_type", BOX_CELLS[dimension][-1 if mesh.grid or mesh.cuts else 0])
    _require(
        mesh.cell_type in BOX_CELLS[dimension],
        f"mesh.cell_type: a box in {dimension}D takes {' or '.join(BOX_CELLS[dimension])}.",
    )


def _resolve_grid(mesh: Mesh, grid: list[list[float]], ends: list[list[float]]) -> None:
    _require(
        [[lines[0], lines[-1]] for lines in grid] == ends
        and all(a < b for lines in grid for a, b in itertools.pairwise(lines)),
        "mesh.grid: give a list for each axis, which rises from the box's lower side to its upper.",
    )
    counts = [len(lines) - 1 for lines in grid]
    _require(mesh.cells in (None, counts), "mesh.cells: mesh.grid has other counts. Remove one.")
    mesh.cells = counts


def _check_data(case: Case) -> None:
    for name, entry in case.data.items():
        given = {key for key, value in entry if value is not None}
        _require(
            given in ({"array"}, {"file"}, {"file", "array"}, {"seed", "length"}),
            f'data.{name}: give {{ array = "name" }}, {{ file = "scar.png" }} or '
            "{ seed = 1, length = 0.5 }.",
        )
        _require(
            not (entry.is_of_mesh and case.mesh.box),
            f"data.{name}.array: a box has no arrays. Give the file that holds it too.",
        )


def _check_space(space: Space, time: Time) -> None:
    if space.reaction == "nodal":
        _require(
            time.reaction != "implicit",
            'space.reaction: "nodal" excludes time.reaction = "implicit". Remove one of the two.',
        )
    if space.quadrature_degree is not None:
        _require(
            space.collocation == "gauss",
            "space.quadrature_degree: lobatto collocation fixes the rule. Remove this key.",
        )
        _require(
            space.quadrature_degree >= 2 * space.degree or not gives(space, "degree"),
            f"space.quadrature_degree: the mass matrix needs at least {2 * space.degree}.",
        )


def _step_tolerance(accuracy: float, is_ionic: bool) -> float:
    """A wave's speed is off by one to two times the tolerance, for every preset and the axon.

    An ionic model's upstroke takes steps τ of order 3. Their tolerance grows as τ⁴, but the error
    of the speed as τ³ at most. `benchmarks/accuracy.py cells` measures it.
    """
    looser = max(accuracy / DEFAULT_ACCURACY, 1) ** (1 / 3) if is_ionic else 1
    return float(f"{min(0.3 * accuracy * looser, _LOOSEST_STEPS):.3g}")


def _resolve_time(time: Time, accuracy: float, kinetics: Definition) -> None:
    given = [f"time.{key}" for key in GRID_KEYS if getattr(time, key) is not None]
    _require(len(given) < 2, f"{' and '.join(given)} exclude each other. Keep one.")
    if not given:
        suggest(time, "tolerance", _step_tolerance(accuracy, kinetics.is_ionic))
    adaptive = time.tolerance is not None
    time.method = time.method or ("bdf" if adaptive or kinetics.is_cell else "stabilised")
    if time.method == "bdf":
        time.order = time.order or (5 if adaptive else 3 if kinetics.is_cell else 2)
    else:
        _require(
            not adaptive,
            f'time.method: "{time.method}" has no adaptive steps. Give time.step or '
            'time.intervals instead of time.tolerance, or use "bdf".',
        )
        _require(time.order is None, 'time.order: only time.method = "bdf" has one. Set that.')
    automatic = time.method == "bdf" and time.damping is None
    suggest(time, "reaction", "diagonal" if automatic else "explicit")
    _require(
        time.reaction != "diagonal" or time.method == "bdf",
        'time.reaction: only time.method = "bdf" takes "diagonal". Set that, or remove this key.',
    )
    _require(
        time.damping is None or (time.method, time.reaction) == ("bdf", "explicit"),
        "time.damping: only bdf with explicit reaction uses it. Remove it.",
    )
    _require(adaptive or not time.max_step, "time.max_step: the steps are fixed. Remove it.")
    _require(
        time.method == "leapfrog" or not time.allow_unstable,
        'time.allow_unstable: only time.method = "leapfrog" uses it. Remove it.',
    )
    _require(
        time.method != "leapfrog" or time.reaction == "explicit",
        'time.reaction: leapfrog is explicit. Use time.method = "stabilised" or "bdf".',
    )
    _require(
        (time.step or 0) <= time.end,
        f"time.step: {time.step} is longer than the run (time.end = {time.end:g}). Shorten it.",
    )
    for key, steps in (
        ("step", time.end / (time.step or math.inf)),
        ("max_step", time.end / (time.max_step or math.inf)),
        ("intervals", 2 * (time.intervals or 0)),
    ):
        _require(steps <= MAX_STEPS, f"time.{key}: the limit is {MAX_STEPS:,} steps. Take fewer.")


def _check_output(output: Output, end: float) -> None:
    for key, limit in (
        ("every", MAX_FRAMES),
        ("probe_every", MAX_STEPS // 10),
        ("checkpoint_every", MAX_STEPS),
    ):
        count = end / (getattr(output, key) or math.inf)
        _require(
            count <= limit,
            f"output.{key}: this saves {count:.3g} frames, and the limit is {limit:,}. Raise it.",
        )
    _require(
        output.repolarisation is None or output.activation is not None,
        "output.repolarisation: a beat begins at output.activation. Give that too, such as 0 mV.",
    )
    _require(
        output.probe_every is None or output.probes or output.electrodes,
        "output.probe_every: there are no output.probes or electrodes. Add some, or remove it.",
    )


def _check_stimulus(stimulus: Stimulus, key: str, end: float) -> None:
    _require(
        stimulus.duration > 1e-12 * max(end, stimulus.start),
        f"{key}.duration: it is lost in the rounding of the time. Use a longer, weaker pulse.",
    )
    if stimulus.period is None:
        _require(stimulus.count in (None, 1), f"{key}.count: several pulses need a period.")
        return
    _require(
        stimulus.duration <= stimulus.period,
        f"{key}.duration: it is longer than the period, so the pulses overlap. Shorten it.",
    )
    _require(
        min(stimulus.count or math.inf, (end - stimulus.start) / stimulus.period) <= MAX_PULSES,
        f"{key}.period: the limit is {MAX_PULSES:,} pulses. Lengthen it, or give a count.",
    )


def _check_field_names(case: Case) -> None:
    uses = [("output.tips", name) for name in case.output.tips or ()]
    uses += [("output.fields", name) for name in case.output.fields or ()]
    uses += [(f"stimulus[{i}].field", str(entry.field)) for i, entry in enumerate(case.stimulus)]
    for index, region in enumerate(case.region):
        uses += [(f"region[{index}].diffusion", name) for name in region.diffusion]
        uses += [(f"region[{index}].speed", name) for name in region.speed or ()]
    for index, boundary in enumerate(case.boundary):
        for kind in ("robin", "value", "flux"):
            uses += [(f"boundary[{index}].{kind}", name) for name in getattr(boundary, kind)]
    for key, name in uses:
        _require(name in case.fields, f'{key}: no field "{name}". {suggestion(name, case.fields)}')


def _check_speeds(case: Case) -> None:
    uses = [
        (f"fields.{name}", name, gives(field, "diffusion"))
        for name, field in case.fields.items()
        if field.speed is not None
    ]
    for index, region in enumerate(case.region):
        uses += [(f"region[{index}]", x, x in region.diffusion) for x in region.speed or ()]
    for key, name, has_diffusion in uses:
        _require(
            not has_diffusion,
            f"{key}: speed and diffusion exclude each other for {name}. Keep one.",
        )
        _require(
            name == uses[0][1],
            f"{key}.speed: {uses[0][1]} has a speed, and {name} travels in the same wave. Give "
            f"{name} a diffusion.",
        )
        _require(
            not case.model.manufactured,
            f"{key}.speed: model.manufactured needs a diffusion that is known. Give that instead.",
        )


def _check_entries(case: Case) -> None:
    for index, boundary in enumerate(case.boundary):
        _require(
            boundary.robin or boundary.value or boundary.flux,
            f"boundary[{index}]: it sets nothing. Give robin, value or flux.",
        )
        for name in boundary.value:
            _require(
                name not in boundary.robin and name not in boundary.flux,
                f"boundary[{index}]: value excludes robin and flux for {name}. Keep one.",
            )
    for index, region in enumerate(case.region):
        _require(
            region.diffusion or region.speed or region.parameters or region.scale,
            f"region[{index}]: it changes nothing. Give diffusion, speed, parameters or scale.",
        )
    known = case.kinetics.parameters | case.model.parameters
    for key, owner in owners(case).items():
        for kind in ("parameters", "scale"):
            for name in getattr(owner, kind) or ():
                _require(
                    name in known,
                    f"{key}.{kind}.{name}: model.parameters has no such parameter. "
                    + suggestion(name, known),
                )
    _require(
        case.initial is None or case.model.prepace is None,
        "initial.run and model.prepace exclude each other. Keep one.",
    )
    _require(
        case.initial is None or any(field.initial is None for field in case.fields.values()),
        "initial.run: every field has its own `initial`. Remove those that the run should give.",
    )
