"""run.json: what a result folder says about itself."""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from ..errors import InputError
from .files import replace_file

RECORD = "run.json"
RESULT_FORMAT = 1
PROGRAM = "fhn-dolfinx"


def flattened(value: Any, key: str = "") -> Iterator[tuple[str, Any]]:
    """The values of nested tables, by their dotted keys."""
    if isinstance(value, dict):
        for name, part in value.items():
            yield from flattened(part, f"{key}.{name}".lstrip("."))
    elif isinstance(value, list) and all(isinstance(part, dict) for part in value):
        for index, part in enumerate(value):
            yield from flattened(part, f"{key}[{index}]")
    else:
        yield key, value


def words_on_error(record: dict[str, Any]) -> str:
    """Whether it was measured, predicted or is unknown. Earlier releases only predicted."""
    expected, assessment = (
        record.get("plan", {}).get("expected_error"),
        record.get("assessment", {}),
    )
    if measured := record.get("verification"):
        verdict = "holds" if measured["holds"] else "does not hold"
        until = assessment["agree_until"]
        return (
            f"measured by a finer run: {measured['error']:.1e}, in {assessment['largest_in']}. "
            f"The accuracy of {record['case']['accuracy']:g} {verdict}"
        ) + (f"; the runs agree until t = {until:.4g}" if until else "")
    if expected and assessment.get("basis", "predicted") == "predicted":
        parts = " and ".join(f"{x:.0e} in {name}" for name, x in expected.items() if x)
        return f"predicted, not measured: {parts}. `verify = true` measures it"
    return "unknown. `verify = true` measures it"


def words_on_speeds(record: dict[str, Any]) -> list[str]:
    """What was matched, and what that is worth."""

    def listed(values: dict[str, float]) -> str:
        if len({*values.values()}) == 1:
            return f"{values['along']:.3g}"
        return " and ".join(f"{x:.3g} {name}" for name, x in values.items())

    lines = [
        f"{x['key']} is {listed(x['wanted'])}, with a diffusion of {listed(x['found'])} on typical "
        f"cells (in the continuum, {listed(x['continuum'])})"
        for x in record.get("speed", ())
    ]
    limits = (
        "That restores the speed of plane waves. It does not restore that of curved or oblique "
        "ones, a spiral's core, or the threshold of a block"
    )
    return lines and [*lines, limits]


def write_record(folder: Path, record: dict[str, Any]) -> None:
    whole = {"program": PROGRAM, "format": RESULT_FORMAT, **record}
    replace_file(folder / RECORD, json.dumps(whole, indent=2, allow_nan=False) + "\n")


def read_record(folder: Path) -> dict[str, Any]:
    try:
        record = json.loads((folder / RECORD).read_text(encoding="utf-8"))
    except (OSError, ValueError):
        record = None
    if not isinstance(record, dict) or record.get("program") != PROGRAM:
        raise InputError(
            f"{folder}: it holds no {RECORD} of this program, or a damaged one. "
            "Name a result folder."
        )
    if record.get("format", 0) > RESULT_FORMAT:
        raise InputError(f"{folder}: its format is newer than this program. Upgrade fhn-dolfinx.")
    if not record.keys() >= {"format", "status", "time", "files", "case"}:
        raise InputError(f"{folder / RECORD}: it is damaged. Restore it.")
    return record
