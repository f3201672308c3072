"""What the report says of a run, in words and numbers."""

import html
import json
from collections.abc import Iterable, Iterator

import numpy as np

from ..storage.record import flattened, words_on_error, words_on_speeds
from .results import Results

type Rows = Iterator[tuple[str, str]]

_MOST_ROWS, _LONGEST = 400, 1000


def table(rows: Iterable[Iterable[str]], header: Iterable[str] = ()) -> str:
    """In HTML. All that it is given stays text."""
    lines = ["".join(f"<th>{html.escape(cell)}</th>" for cell in header)]
    lines += ["".join(f"<td>{html.escape(cell[:_LONGEST])}</td>" for cell in row) for row in rows]
    if len(lines) > _MOST_ROWS:
        lines[_MOST_ROWS:] = [f"<td>and {len(lines) - _MOST_ROWS:,} more rows</td>"]
    return "<table>\n" + "".join(f"<tr>{line}</tr>\n" for line in lines if line) + "</table>"


def summary(results: Results) -> Rows:
    record = results.record
    status = f"{record['status']} at {results.moment(record['time'])}"
    yield "status", ": ".join(filter(None, [status, record.get("error")]))
    yield from _first_beat(results)
    yield from ((f"largest L² error of {name}", f"{x:.3e}") for name, x in record["errors"].items())
    yield from _accuracy(results)
    values = dict(flattened(results.case))
    chosen = [key for key in record.get("plan", {}).get("chosen", ()) if key in values]
    if chosen:
        yield "chosen", "\n".join(f"{key} = {json.dumps(values[key])}" for key in chosen)
    yield from (("warning", text) for text in record.get("warnings", ()))


def _first_beat(results: Results) -> Rows:
    if not (maps := results.maps):
        return
    for name, title in (("velocity", "speed"), ("duration", "duration")):
        values = maps.values(name, 0)
        if len(values := values[np.isfinite(values)]):
            low, median, high = np.percentile(values, [10, 50, 90])
            typical = f"{median:.4g} {results.unit_of_map(name)}".strip()
            yield title, f"{typical} (median; 80 % of the nodes from {low:.3g} to {high:.3g})"
    times = maps.values("activation", 0)
    if missed := np.isnan(times).mean():
        yield "not activated", f"{100 * missed:.3g} % of the nodes"
    if missed < 1:
        of_beat = f" (in the first of {len(maps.times)} waves)" * (len(maps.times) > 1)
        yield "last activation", f"{np.nanmax(times):.5g} {results.time_unit}".strip() + of_beat


def _accuracy(results: Results) -> Rows:
    if accuracy := results.case.get("accuracy"):
        yield "accuracy", f"{accuracy:g} was asked for"
    if lines := words_on_speeds(results.record):
        yield "matched", "\n".join(lines)
    yield "error", words_on_error(results.record).replace("`", "")
    if (seen := results.record.get("resolution")) and not results.record.get("verification"):
        verdict = "resolved" if seen["resolved"] else "not resolved"
        nodes = f"{seen['nodes_across_front']:.2g} nodes across the steepest part"
        yield "resolution", f"{verdict}: {nodes} of {seen['field']}"


def effort(results: Results) -> Rows:
    record = results.record
    yield from ((key, f"{record[key]:,}") for key in ("steps", "unknowns", "ranks"))
    yield "seconds", ", ".join(f"{name} {x:.2f}" for name, x in record["seconds"].items() if x)
    yield "versions", ", ".join(f"{name} {x}" for name, x in record["versions"].items())


def settings(results: Results) -> Rows:
    for key, value in flattened(results.case):
        yield key, json.dumps(value, ensure_ascii=False)
