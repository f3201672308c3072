"""All pictures of a run, and report.html, which holds them."""

import base64
import html
import io
import json
import os
import string
import warnings
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import sympy
from matplotlib.figure import Figure

from ..case.equations import Equations
from ..case.model import resolve_model
from ..case.schema import Case
from ..case.validation import validate
from ..errors import InputError, warn
from ..storage.files import replace_file
from ..storage.folder import Folder
from ..storage.record import flattened, read_record
from . import curves, pictures
from .results import Frames, read_table

_MOST_ROWS = 100
_QUICK_BYTES = 20e6  # a run's own report leaves larger tables to `plot`


def plot(folder: str | os.PathLike[str]) -> list[Path]:
    """Make every picture, the movie and report.html from a result folder. Returns their paths."""
    return _report(Path(folder), everything=True)


def summarise(folder: Path) -> None:
    """final.png, and a report with the pictures that are quick to make."""
    _report(folder, everything=False)


def _report(folder: Path, *, everything: bool) -> list[Path]:
    record = read_record(folder)
    images = dict(_images(folder, record, everything))
    files = {name: data for (name, _), data in images.items() if everything or name == "final.png"}
    sections = [("Run", _table(_summary(record)))]
    for (name, title), data in images.items():
        source = f"data:image/{name[-3:]};base64,{base64.b64encode(data).decode()}"
        sections.append((title, f'<img alt="{html.escape(title)}" src="{source}">'))
    if beats := read_table(folder / "activations.csv"):
        rows = np.column_stack(list(beats.values()))[:_MOST_ROWS]
        cells = [["" if np.isnan(value) else f"{value:.6g}" for value in row] for row in rows]
        sections.append(("Activation at the probes", _table(cells, header=beats)))
    settings = [
        (key, json.dumps(value, ensure_ascii=False)[:2000])
        for key, value in flattened(record["case"])
    ]
    sections.append(("Case", _table(settings)))
    template = string.Template(Path(__file__).with_suffix(".html").read_text(encoding="utf-8"))
    body = "\n".join(f"<h2>{html.escape(title)}</h2>\n{content}" for title, content in sections)
    files["report.html"] = template.substitute(
        title=html.escape(record["name"]), sections=body
    ).encode()

    owner = Folder(folder)
    for name in sorted(files.keys() - owner.own_files()):
        if os.path.lexists(folder / name):
            warn(f"{folder / name} is not this program's, and stays as it is.")
            del files[name]
    if everything:
        owner.adopt(files)
    for name, data in files.items():
        replace_file(folder / name, data)
    return [folder / name for name in files]


def _images(
    folder: Path, record: dict[str, Any], everything: bool
) -> Iterator[tuple[tuple[str, str], bytes]]:
    """The file's name, the title and the content of each picture."""

    def png(figure: Figure) -> bytes:
        figure.savefig(buffer := io.BytesIO(), format="png")
        return buffer.getvalue()

    def table(name: str) -> dict[str, np.ndarray]:
        path = folder / name
        quick = path.is_file() and path.stat().st_size < _QUICK_BYTES
        return read_table(path) if everything or quick else {}

    case = validate(record["case"])
    frames = Frames(folder / "fields.vtkhdf")
    names = [name for name in case.output.fields or case.fields if name in frames.names]
    field = "u" if "u" in names else names[0]
    yield ("final.png", "Last state"), png(pictures.final(frames, names))
    if everything and len(frames.times) > 1:
        yield ("snapshots.png", "Snapshots"), png(pictures.snapshots(frames, field))
        yield ("movie.gif", "Movie"), pictures.movie(frames, field)
        if frames.ambient_dimension == 1:
            yield ("space-time.png", "Space and time"), png(pictures.space_time(frames, field))
    if everything and (exact := _exact_solutions(case, names)):
        yield ("errors.png", "Against the exact solution"), png(pictures.errors(frames, exact))
    if probes := table("probes.csv"):
        yield ("probes.png", "Probes"), png(curves.traces(probes, "probe", names))
    if (folder / "maps.vtkhdf").is_file():
        yield (
            ("activation.png", "The first beat"),
            png(pictures.activation(Frames(folder / "maps.vtkhdf"))),
        )
    if tips := table("tips.csv"):
        yield ("tips.png", "Spiral tips"), png(pictures.tips(frames, field, tips))
    if ecg := table("ecg.csv"):
        yield ("ecg.png", "Pseudo-ECG"), png(curves.traces(ecg, "electrode", ["potential"]))
    if everything and (steps := table("steps.csv")):
        yield ("steps.png", "Steps"), png(curves.steps(steps))


def _exact_solutions(case: Case, names: list[str]) -> dict[str, sympy.Expr]:
    """In x, y, z and t."""
    names = [name for name in names if name in case.fields and case.fields[name].exact is not None]
    if not names:
        return {}
    try:
        with warnings.catch_warnings(action="ignore"):
            resolve_model(case)
    except InputError as error:  # its model file may have gone
        warn(f"errors.png is left out: {error}")
        return {}
    equations = Equations(case)
    solutions = {name: equations.expanded(equations.exact[name]).expression for name in names}
    return {name: x for name, x in solutions.items() if not x.free_symbols & equations.data}


def _summary(record: dict[str, Any]) -> Iterator[tuple[str, str]]:
    yield "status", ": ".join(filter(None, [record["status"], record.get("error")]))
    yield "time", f"{record['time']:g}"
    yield from ((key, f"{record[key]:,}") for key in ("steps", "unknowns", "ranks"))
    yield from ((f"largest L² error of {name}", f"{x:.3e}") for name, x in record["errors"].items())
    yield from (("warning", text) for text in record.get("warnings", ()))
    if errors := record.get("plan", {}).get("expected_error"):
        parts = (f"{x:.0e} in {name}" for name, x in errors.items() if x)
        yield "expected error", f"{', '.join(parts)}; accuracy = {record['case']['accuracy']:g}"
    if seen := record.get("resolution"):
        verdict = "resolved" if seen["resolved"] else "not resolved"
        nodes = (
            f"{seen['nodes_across_front']:.2g} nodes across the steepest part of {seen['field']}"
        )
        yield "resolution", f"{verdict}: {nodes}"
    yield "seconds", ", ".join(f"{name} {x:.2f}" for name, x in record["seconds"].items())
    yield "versions", ", ".join(f"{name} {x}" for name, x in record["versions"].items())


def _table(rows: Iterable[Iterable[str]], header: Iterable[str] = ()) -> str:
    lines = ["".join(f"<th>{html.escape(cell)}</th>" for cell in header)]
    lines += ["".join(f"<td>{html.escape(cell)}</td>" for cell in row) for row in rows]
    return "<table>\n" + "".join(f"<tr>{line}</tr>\n" for line in lines if line) + "</table>"
