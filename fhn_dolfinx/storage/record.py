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
# The types of what a restart reads. Every release has written the first table.
_NUMBER = (int, float)
_TIME = {"end": _NUMBER, "method": str, "reaction": str}
_REQUIRED = {"format": int, "status": str, "time": _NUMBER, "files": [str], "case": {"time": _TIME}}
_IF_PRESENT = {
    "plan": {"plan": {"chosen": [str]}},
    "verification": {
        "verification": {"error": _NUMBER},
        "assessment": {"largest_in": str, "agree_until": float | None, "refinements": int},
    },
}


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
        if len({f"{x:.3g}" for x in values.values()}) == 1:
            return f"{values['along']:.3g}"
        return " and ".join(f"{x:.3g} {name}" for name, x in values.items())

    def near(entry: dict[str, Any]) -> str:
        place = ", ".join(f"{x:.3g}" for x in entry["place"])
        return f" in tissue as at ({place})" * (len(record["speed"]) > 1)

    lines = [
        f"{x['key']} is {listed(x['wanted'])}{near(x)}, "
        f"with a diffusion of {listed(x['found'])} on typical "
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


def _fits(value: Any, shape: Any) -> bool:
    """A shape is a type, a list of one shape, or a table of shapes."""
    if isinstance(shape, dict):
        return isinstance(value, dict) and all(
            key in value and _fits(value[key], part) for key, part in shape.items()
        )
    if isinstance(shape, list):
        return isinstance(value, list) and all(_fits(part, shape[0]) for part in value)
    return isinstance(value, shape)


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
    if _fits(record, {"format": int}) and record["format"] > RESULT_FORMAT:
        raise InputError(f"{folder}: its format is newer than this program. Upgrade fhn-dolfinx.")
    shapes = [_REQUIRED, *(x for key, x in _IF_PRESENT.items() if record.get(key) is not None)]
    if not all(_fits(record, shape) for shape in shapes):
        raise InputError(f"{folder / RECORD}: it is damaged. Restore it.")
    return record
