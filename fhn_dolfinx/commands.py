"""What each command does, and prints. Loaded only once DOLFINx is."""

import json
from pathlib import Path

from mpi4py import MPI

from . import sizing
from .case.loading import load_case, parse_setting
from .case.schema import Case, Mesh
from .convergence import Level, Study
from .geometry.building import build_domain
from .geometry.description import describe
from .observers.tables import row_text
from .parallel import on_root
from .record import replace_file
from .runner import Run
from .runtime import print_line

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
    result = job.execute(show_progress=True)
    say(
        f"{result.status.capitalize()} at t = {result.time:g}: {result.unknowns:,} unknowns, "
        f"{result.steps:,} steps in {result.seconds['stepping']:.2f} s"
    )
    for name, error in result.errors.items():
        say(f"Largest L2 error of {name}: {error:.3e}")
    say(f"Results are in {result.folder}" + ("; --restart continues them" * bool(job.stopped_by)))
    return job.stopped_by


def check(source: str, settings: list[str]) -> None:
    simulation = Run(_case(source, settings), None).prepare()
    case, space = simulation.case, simulation._space
    domain, plan, nodes = space.domain, simulation._driver.planned_steps(), simulation._front_nodes
    steps = f"adaptive, to a tolerance of {case.time.tolerance}"
    if plan:
        steps = f"{plan[0]:,}, of up to {plan[1]:.4g}"
    front = "not applicable: these kinetics and this diffusion carry none"
    if nodes is not None:
        verdict = "well resolved" if nodes >= sizing.WELL_RESOLVED else "resolved to a few per cent"
        front = f"{nodes:.1f} nodes across it: {'too coarse' if nodes < sizing.COARSE else verdict}"
    memory = sizing.estimated_memory(case, domain.shape, domain.global_cells) + 2e8 * WORLD.size
    say(
        f"{source} is valid\n"
        f"  mesh      {domain.global_cells:,} cells ({domain.shape}), degree {space.degree}\n"
        f"  unknowns  {space.global_size * len(case.fields):,} in {', '.join(case.fields)}\n"
        f"  steps     {steps} ({case.time.method}, {case.time.reaction} reaction)\n"
        f"  memory    about {memory / 1e6:,.0f} MB\n"
        f"  front     {front}"
    )


def mesh(path: Path, *, as_json: bool) -> None:
    facts = describe(build_domain(Mesh(file=str(path)), WORLD))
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
    for key, noun in (("regions", "region"), ("boundaries", "boundary")):
        for entry in facts[key]:
            name = f" {entry['name']}" if entry["name"] else ""
            say(f"  {noun:<13} {entry['tag']}{name}, of measure {entry['measure']:.6g}")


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
        from .report.curves import convergence  # Matplotlib is slow to load

        replace_file(
            table, ",".join(columns) + "\n" + "".join(row_text(row(x)) for x in study.levels)
        )
        convergence(table).savefig(table.with_suffix(".png"))

    on_root(WORLD, write)
    say(f"Written: {table} and {table.with_suffix('.png')}")
