"""What each command does, and prints. Loaded only once DOLFINx is."""

import json
import textwrap
from pathlib import Path

from mpi4py import MPI

import numpy as np

from ..case.loading import load_case, parse_setting
from ..case.rules import main_field, saved_fields
from ..case.schema import Case, Mesh
from ..errors import InputError, RunError, located, warn
from ..geometry.building import build_domain
from ..geometry.description import describe
from ..parallel import on_root
from ..planning.memory import estimated_memory, matrix_memory
from ..planning.plan import Plan
from ..process.printing import print_line
from ..runs.run import Run
from ..storage.files import in_units, replace_file
from ..storage.record import flattened, words_on_error, words_on_speeds
from ..storage.tables import row_text
from ..studies.convergence import Level, Study
from ..studies.single_cell import trace_of

_MOST_ROWS = 100
_BACKENDS = {
    "forms": "assembled matrices, and one PETSc KSP for all fields",
    "kernels": "compiled kernels, field by field",
}
WORLD = MPI.COMM_WORLD


def say(text: str) -> None:
    if WORLD.rank == 0:
        print_line(text)


def _case(source: str, settings: list[str]) -> Case:
    return on_root(WORLD, lambda: load_case(source, dict(map(parse_setting, settings))))


def run(
    source: str,
    out: Path | None,
    settings: list[str],
    *,
    overwrite: bool,
    restart: bool,
    waited: float,
) -> int:
    """Returns the signal that stopped the run, or 0. `waited` is the time that imports took."""
    job = Run(_case(source, settings), out, overwrite=overwrite, restart=restart)
    job.import_seconds = waited
    say(f"Running {source} on {WORLD.size} rank{'s' * (WORLD.size > 1)}")
    record = job.execute(show_progress=True)
    seconds = record["seconds"]
    say(
        f"{record['status'].capitalize()} at t = {record['time']:g}: {record['unknowns']:,} "
        f"unknowns, {record['steps']:,} steps in {seconds['stepping']:.2f} s "
        f"({seconds['wall']:.1f} s in all)"
    )
    for name, error in record["errors"].items():
        say(f"Largest L2 error of {name}: {error:.3e}")
    for line in words_on_speeds(record):
        say(line)
    say(f"The error is {words_on_error(record)}")
    say(
        f"Results are in {job.path}"
        + ("; --restart continues them" * (record["status"] == "stopped"))
    )
    return job.stopped_by


def check(source: str, settings: list[str]) -> None:
    job = Run(_case(source, settings), None)
    problem = job.prepare()
    case, space, plan = problem.case, problem.space, problem.plan
    domain, fixed = space.domain, problem.driver.planned_steps()
    try:
        job.check_room()
    except RunError as error:  # the run may get another folder
        warn(str(error))
    steps = f"{fixed[0]:,}, of up to {fixed[1]:.4g}" if fixed else "adaptive"
    memory = estimated_memory(case, domain.shape, domain.global_cells, space.degree)
    if problem.settings.backend == "forms":
        memory += matrix_memory(space, len(problem.system.solver.unknowns))
    values = dict(flattened(case.as_dict()))
    chosen = [f"{key} = {json.dumps(values[key])}" for key in plan.chosen if key in values]
    rows = {
        "mesh": [
            f"{domain.global_cells:,} cells ({domain.shape}), degree {space.degree}",
            *domain.sources.lines(),
        ],
        **({"model": _model(case)} if case.model.file else {}),
        "unknowns": textwrap.wrap(
            f"{space.global_size * len(case.fields):,} in {', '.join(case.fields)}", 86
        ),
        "steps": [f"{steps} ({case.time.method}, {case.time.reaction} reaction)"],
        "solver": [f"{problem.settings.backend}: {_BACKENDS[problem.settings.backend]}"],
        "memory": [f"about {(memory + 2e8 * WORLD.size) / 1e6:,.0f} MB"],
        "results": [f"at least {in_units(sum(job.least_bytes()))}"],
        "chosen": chosen or ["nothing: the case gives every setting"],
        **_expectation(plan, case.accuracy),
    }
    say(f"{source} is valid")
    for title, lines in rows.items():
        say(f"  {title:<10}" + f"\n{'':<12}".join(lines))


def _expectation(plan: Plan, accuracy: float) -> dict[str, list[str]]:
    lines = words_on_speeds({"speed": plan.speeds})
    matched = {"speed": [x for line in lines for x in textwrap.wrap(line, 86)]} if lines else {}
    if plan.front is None and matched:
        return matched | {"error": ["not predicted where a speed is matched. `verify` measures it"]}
    if plan.front is None:
        return {
            "front": ["none was found that travels"],
            "error": ["not predicted without a front. The run will say how well it is resolved"],
        }
    front, space, time = plan.front, plan.expected_error["space"], plan.expected_error["time"]
    verdict = "well resolved" if space <= accuracy and plan.is_uniform else "resolved"
    verdict = "too coarse" if plan.is_too_coarse else verdict
    unseen = ["that is for the bulk of each tissue. Only `verify` looks at edges and thin features"]
    of_steps = (
        f" and {time:.0e} from the steps" if time else "; that of fixed steps is not predicted"
    )
    return matched | {
        "front": [
            f"{front['field']} rises over {front['rise_length']:.3g} and travels at about "
            f"{front['speed']:.3g}",
            f"{front['nodes_across']:.1f} nodes lie across it: {verdict}",
        ],
        "error": [
            f"in speed and duration, expect {space:.0e} from the mesh{of_steps}",
            *unseen * (not plan.is_uniform),
            f"accuracy = {accuracy:g}",
        ],
    }


def cell(source: str, settings: list[str], out: Path | None) -> None:
    case = _case(source, settings)
    folder = out or Path("results", f"{Path(source).stem}-cell")
    table, picture = folder / "cell.csv", folder / "cell.png"

    def work() -> None:
        from ..report import curves  # Matplotlib is slow to load

        with located(source):
            trace = trace_of(case)
        times, states = trace.course
        columns = dict(zip(case.fields, states.T, strict=True))
        written = {"t": times} | {name: columns[name] for name in case.output.fields or columns}
        rows = np.column_stack(list(written.values())).tolist()
        folder.mkdir(parents=True, exist_ok=True)
        replace_file(table, ",".join(written) + "\n" + "".join(map(row_text, rows)))
        drawn = {"t": times} | {name: columns[name] for name in saved_fields(case)[:12]}
        curves.cell(drawn, case.kinetics.units, case.kinetics.time_unit).savefig(picture)
        for line in _model(case):
            say(line)
        if trace.own_pulse:
            say(
                "The case has no stimulus, so the cell got {:g} for a time of {:g}.".format(
                    *trace.own_pulse
                )
            )
        first, *_, last = values = columns[name := main_field(case)]
        say(f"{name} starts at {first:.5g}, peaks at {values.max():.5g} and ends at {last:.5g}")

    on_root(WORLD, work)
    say(f"Written: {table} and {picture}")


def _model(case: Case) -> list[str]:
    reading = case.kinetics.reading
    if not reading:
        return []
    return [
        f"{Path(str(case.model.file)).name}: {len(case.kinetics.reaction)} states, in mV and ms",
        f"u is {reading['voltage']}; the stimulus that is switched off is {reading['stimulus']}",
        f"the file counts time in {reading['file_time_unit']}",
    ]


def mesh(path: Path, data: list[Path], tags: str | None, *, weld: bool, as_json: bool) -> None:
    """Of a mesh file, or of a case's mesh."""
    table = Mesh(file=str(path))
    if path.suffix.lower() == ".toml":
        table = _case(str(path), []).mesh
        if table.file is None:
            raise InputError(f"{path}: the case names no mesh.file. `check` describes its box.")
    table.data = [*(table.data or ()), *map(str, data)] or None
    table.tags, table.weld = tags or table.tags, weld or table.weld
    facts = describe(domain := build_domain(table, WORLD))
    if as_json:
        say(json.dumps(facts, indent=2))
        return
    low, high = (", ".join(f"{x:.6g}" for x in corner) for corner in facts["bounding_box"])
    curved = ", curved" if facts["geometry_degree"] > 1 else ""
    say(
        f"{path}\n"
        f"  cells         {facts['cells']:,} ({facts['cell_type']}{curved})\n"
        f"  dimension     {facts['dimension']}, in a space of {facts['ambient_dimension']}\n"
        f"  measure       {facts['measure']:.6g}; its boundary {facts['boundary_measure']:.6g}\n"
        f"  bounding box  ({low}) to ({high})\n"
        f"  arrays        {', '.join(facts['arrays']) or 'none'}"
    )
    for key, noun in (("regions", "region"), ("boundaries", "boundary"), ("sites", "site")):
        for entry in facts[key][:_MOST_ROWS]:
            name = f" {entry['name']}" if entry["name"] else ""
            size = (
                f"measure {entry['measure']:.6g}"
                if "measure" in entry
                else f"dimension {entry['dimension']}"
            )
            say(f"  {noun:<13} {entry['tag']}{name}, of {size}")
        if len(facts[key]) > _MOST_ROWS:
            say(f"  and {len(facts[key]) - _MOST_ROWS:,} more {key}, which --json lists")
    for line in domain.sources.lines():
        say(line)
    if facts["fibres_from"] and not domain.sources.fibres:
        choice = ": name one in mesh.fibres" * (len(facts["fibres_from"]) > 1)
        say(f"Fibres would come from the array {' or '.join(facts['fibres_from'])}{choice}")


def converge(source: str, settings: list[str], axis: str, levels: int, out: Path | None) -> None:
    case = _case(source, settings)
    folder = out or Path("results", f"{Path(source).stem}-convergence")
    on_root(WORLD, lambda: folder.mkdir(parents=True, exist_ok=True))
    study = Study(case, axis, levels, WORLD)
    names = [
        name for name, field in case.fields.items() if field.exact is not None or not study.exact
    ]
    kind = "error" if study.exact else "change"
    columns = [study.size_name, "unknowns", "steps"]
    columns += [f"{word}_{name}" for name in names for word in (kind, "order")]

    def row(level: Level) -> list[float | None]:
        by_field = [part.get(name) for name in names for part in (level.errors, level.orders)]
        return [level.size, level.unknowns, level.steps, *by_field]

    if not study.exact:
        say("There is no exact solution: each change is the L2 distance to the level above.")
    say("".join(f"{column:>12}" for column in columns))
    for level in study:
        styles = [".4g", "d", "d", *[".3e", ".2f"] * len(names)]
        cells = (
            "-" if x is None else format(x, s) for x, s in zip(row(level), styles, strict=True)
        )
        say("".join(f"{cell:>12}" for cell in cells))
    say(study.verdict())
    table = folder / f"convergence-{axis}.csv"

    def write() -> None:
        from ..report.curves import convergence  # Matplotlib is slow to load

        replace_file(
            table, ",".join(columns) + "\n" + "".join(row_text(row(x)) for x in study.levels)
        )
        convergence(table).savefig(table.with_suffix(".png"))

    on_root(WORLD, write)
    say(f"Written: {table} and {table.with_suffix('.png')}")
