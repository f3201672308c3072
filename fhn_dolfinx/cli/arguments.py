"""The command line: arguments and exit statuses."""

import json
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any

import typer

from .. import __version__
from ..errors import InputError, suggestion
from ..process.installation import load_dolfinx
from ..process.signals import interruptible
from .exits import is_first_rank, reporting

app = typer.Typer(
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)
_STARTED = time.perf_counter()

CaseName = Annotated[
    str, typer.Argument(metavar="CASE", help="A TOML file, or a built-in case (`init` lists them).")
]
Settings = Annotated[
    list[str] | None,
    typer.Option(
        "--set", metavar="KEY=VALUE", help="Change a key, such as time.end=2. Repeatable."
    ),
]
Out = Annotated[Path | None, typer.Option(metavar="DIR", help="Default: below results/.")]
Debug = Annotated[bool, typer.Option("--debug", help="Show the traceback of an error.")]


class Axis(StrEnum):
    space = "space"
    time = "time"


def _reporting(comm: Any = None) -> Any:
    return reporting(debug="--debug" in sys.argv, comm=comm)  # before or after the command


@contextmanager
def _solver() -> Iterator[Any]:
    """The module of the commands that need DOLFINx."""
    with _reporting():
        load_dolfinx()
        from . import commands
    with _reporting(commands.WORLD):
        yield commands


@app.callback(invoke_without_command=True)
def default(
    context: typer.Context,
    version: Annotated[bool, typer.Option("--version", help="Print the version.")] = False,
    debug: Debug = False,
) -> None:
    """Waves in excitable media, by high-order finite elements.

    Without a command, this runs the built-in spiral. For several ranks, put `mpirun -n 4` first.
    """
    if version:
        print(f"fhn-dolfinx {__version__}")
        raise typer.Exit
    if context.invoked_subcommand is None:
        run("spiral", overwrite=True)
        if is_first_rank():
            print("Open report.html there. `python -m fhn_dolfinx --help` shows what comes next.")


@app.command()
def run(
    case: CaseName,
    out: Out = None,
    settings: Settings = None,
    overwrite: Annotated[
        bool, typer.Option("--overwrite", help="Replace earlier results.")
    ] = False,
    restart: Annotated[
        bool, typer.Option("--restart", help="Continue from the checkpoint, if there is one.")
    ] = False,
    verify: Annotated[
        bool | None,
        typer.Option(help="Measure the error by a finer run. Default: where that is cheap."),
    ] = None,
    debug: Debug = False,
) -> None:
    """Run a case."""
    settings = [*(settings or []), *([] if verify is None else [f"verify={json.dumps(verify)}"])]
    with _solver() as commands:
        waited = time.perf_counter() - _STARTED
        stopped_by = commands.run(
            case, out, settings, overwrite=overwrite, restart=restart, waited=waited
        )
    if stopped_by:
        raise typer.Exit(128 + stopped_by)


@app.command()
def init(name: Annotated[str | None, typer.Argument()] = None, debug: Debug = False) -> None:
    """Write a built-in case as NAME.toml, to edit. Without a name, list them."""
    with _reporting():
        from ..case.builtin import BUILT_IN

        if name is not None and name not in BUILT_IN:
            raise InputError(f'no built-in case "{name}". {suggestion(name, BUILT_IN)}')
        if not is_first_rank():
            return
        if name is None:
            for known, path in BUILT_IN.items():
                print(f"{known:<10}{path.read_text(encoding='utf-8').splitlines()[0].lstrip('#')}")
        elif (target := Path(f"{name}.toml")).exists():
            raise InputError(f"{target} exists already. Move it, or use another folder.")
        else:
            target.write_bytes(BUILT_IN[name].read_bytes())
            print(f"Wrote {target}. Edit it, then: python -m fhn_dolfinx run {target}")


@app.command()
def check(case: CaseName, settings: Settings = None, debug: Debug = False) -> None:
    """Validate a case without running it, and print its size."""
    with _solver() as commands:
        commands.check(case, settings or [])


@app.command()
def cell(case: CaseName, out: Out = None, settings: Settings = None, debug: Debug = False) -> None:
    """Run the kinetics in a single cell, and write and plot its trace."""
    with _solver() as commands:
        commands.cell(case, settings or [], out)


@app.command()
def mesh(
    file: Path,
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON.")] = False,
    data: Annotated[list[Path] | None, typer.Option(help="As mesh.data; may be repeated.")] = None,
    tags: Annotated[str | None, typer.Option(help="As mesh.tags.")] = None,
    weld: Annotated[bool, typer.Option("--weld", help="As mesh.weld.")] = False,
    debug: Debug = False,
) -> None:
    """Describe a mesh, or that of a case, as the solver sees it."""
    with _solver() as commands:
        commands.mesh(file, data or [], tags, weld=weld, as_json=as_json)


@app.command()
def converge(
    case: CaseName,
    axis: Annotated[Axis, typer.Option("--in", help="What to refine.")],
    levels: Annotated[
        int | None, typer.Option(min=2, help="Default: 3 in space, 4 in time.")
    ] = None,
    out: Out = None,
    settings: Settings = None,
    debug: Debug = False,
) -> None:
    """Print errors and observed orders under refinement, and plot them."""
    with _solver() as commands:
        levels = levels or (3 if axis == Axis.space else 4)
        commands.converge(case, settings or [], axis.value, levels, out)


@app.command()
def plot(folder: Annotated[Path, typer.Argument(metavar="DIR")], debug: Debug = False) -> None:
    """Make pictures, a movie and report.html from a run's results."""
    with _reporting(), interruptible():
        if is_first_rank():
            from ..report import making

            for path in making.plot(folder):
                print(path)


@app.command()
def schema() -> None:
    """Print the JSON Schema of case files, for completion in editors."""
    from ..case.schema import Case

    dialect = {"$schema": "https://json-schema.org/draft/2020-12/schema"}
    print(json.dumps(dialect | Case.model_json_schema(), indent=2))
