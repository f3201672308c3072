"""run.json: what a result folder says about itself."""

import json
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from ..errors import InputError

RECORD = "run.json"
RESULT_FORMAT = 1
PROGRAM = "fhn-dolfinx"


def draft_of(path: Path) -> Path:
    """Where a file is written before it takes its name."""
    return path.with_name(f".{path.name}.part")


def replace_file(path: Path, content: str | bytes) -> None:
    """Readers see the old content or the new, never a part."""
    draft = draft_of(path)
    try:
        draft.write_bytes(content.encode() if isinstance(content, str) else content)
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def synchronise(path: Path) -> None:
    """Wait until a file is on the disk."""
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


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


def write_record(folder: Path, record: dict[str, Any]) -> None:
    whole = {"program": PROGRAM, "format": RESULT_FORMAT, **record}
    replace_file(folder / RECORD, json.dumps(whole, indent=2, allow_nan=False) + "\n")


def read_record(folder: Path) -> dict[str, Any]:
    try:
        record = json.loads((folder / RECORD).read_text(encoding="utf-8"))
    except (OSError, ValueError):
        record = None
    if not isinstance(record, dict) or record.get("program") != PROGRAM:
        raise InputError(f"{folder}: it holds no {RECORD} of this program. Name a result folder.")
    if record["format"] > RESULT_FORMAT:
        raise InputError(f"{folder}: its format is newer than this program. Upgrade fhn-dolfinx.")
    return record
