"""From tables to a `Case`, with pydantic's complaints in the user's terms."""

from collections.abc import Iterator, Sequence
from typing import Any, get_args

from pydantic import ValidationError
from pydantic_core import ErrorDetails

from ..errors import InputError, suggestion
from .schema import CASE_FORMAT, Case, Table


def validate(tables: dict[str, Any]) -> Case:
    version = tables.get("format", CASE_FORMAT)
    if isinstance(version, int) and version > CASE_FORMAT:
        raise InputError(f"format: {version} is newer than this program. Upgrade fhn-dolfinx.")
    try:
        return Case.model_validate(tables)
    except ValidationError as error:
        raise InputError(_explain(max(error.errors(), key=_relevance), tables)) from None


def _relevance(detail: ErrorDetails) -> tuple[bool, bool, int]:
    """A misspelt key explains a missing one. Of a union, the branch of the right type tells."""
    kind = detail["type"]
    return kind == "extra_forbidden", not kind.endswith("_type"), len(detail["loc"])


def _explain(detail: ErrorDetails, tables: dict[str, Any]) -> str:
    path = _path_in(tables, detail["loc"])
    if detail["type"] == "missing":
        key = _dotted([*path, detail["loc"][-1]])
        example = {"time": "[time] with end = 100", "fields": "[fields.u] with diffusion = 1e-4"}
        return f"{key}: this key is required. Add {example.get(key, 'it')}."
    if detail["type"] == "extra_forbidden":
        return f"{_dotted(path)}: unknown key. {_nearest_key(path)}"
    expectation = {
        "model_type": "should be a table",
        "dict_type": "should be a table, such as { u = 1 }",
        "list_type": "should be a list" + (f" of [[{path[0]}]] tables" if len(path) == 1 else ""),
    }.get(detail["type"], detail["msg"].removeprefix("Input ").replace(" after validation", ""))
    return f"{_dotted(path)}: {expectation}; it is {str(detail['input'])[:60]!r}."


def _path_in(value: Any, location: Sequence[int | str]) -> list[int | str]:
    """A location without the labels that pydantic gives to the branches of a union."""
    path = []
    for part in location:
        if part in value if isinstance(value, dict) else isinstance(part, int):
            path.append(part)
            value = value[part]
    return path


def _dotted(path: Sequence[int | str]) -> str:
    return "".join(f"[{part}]" if isinstance(part, int) else f".{part}" for part in path)[1:]


def _table_in(annotation: Any) -> type[Table] | None:
    if isinstance(annotation, type) and issubclass(annotation, Table):
        return annotation
    return next(filter(None, map(_table_in, get_args(annotation))), None)


def all_keys(table: type[Table] = Case) -> Iterator[str]:
    """Every key of the format, dotted, without the names that users choose."""
    for name, field in table.model_fields.items():
        yield name
        if inner := _table_in(field.annotation):
            yield from (f"{name}.{key}" for key in all_keys(inner))


def _nearest_key(path: Sequence[int | str]) -> str:
    table: type[Table] = Case
    for part in path[:-1]:
        if part in table.model_fields:
            table = _table_in(table.model_fields[str(part)].annotation) or table
    name = str(path[-1])
    advice = suggestion(name, table.model_fields)
    elsewhere = [key for key in all_keys() if key.endswith(f".{name}")]
    if elsewhere:
        return f"It belongs in another table: {' or '.join(elsewhere)}. Otherwise: {advice}"
    return advice
