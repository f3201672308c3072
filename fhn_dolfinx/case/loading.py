"""Reading a case, and changing its keys."""

import copy
import itertools
import os
import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError, located, suggestion
from ..model.definition import Keys
from ..process.text import read_text
from .backend import backend_of
from .builtin import BUILT_IN
from .manufactured import equations_of
from .rules import GRID_KEYS, resolve
from .schema import Case
from .usage import check_usage
from .validation import validate

MAX_FILE_SIZE = 16 * 2**20
# Text copied from a web page has them. In quotes, they stay.
_NO_BREAK_SPACE = re.compile("(\"[^\"\n]*\"|'[^'\n]*')|\u00a0")

type CaseSource = str | os.PathLike[str] | Mapping[str, Any] | Case


def load_case(source: CaseSource, overrides: Mapping[str, Any] | None = None) -> Case:
    """A checked case, from a built-in name, a TOML file, a dict of tables or another case.

    `overrides` maps dotted keys to values, as `--set` does. None removes a key.
    """
    origin = source.origin if isinstance(source, Case) else "case"
    if isinstance(source, str | os.PathLike):
        origin = os.fspath(source)
    with located(origin):
        tables, folder = _tables_of(source)
        changes = _plain(overrides or {})
        _drop_replaced(tables, changes)
        for key, value in changes.items():
            _assign(tables, key, value)
        _join_full_names(tables)
        objects = objects_in(tables)
        if objects:
            tables["data"] = {k: x for k, x in tables["data"].items() if k not in objects}
        case = validate(tables)
        case.objects.update(objects)
        _anchor_paths(case, folder)
        resolve(case)
        backend_of(case)
        check_usage(case, equations_of(case))
    case.origin = origin
    return case


def objects_in(source: CaseSource) -> dict[str, Any]:
    """The entries of `data` that only a script can give."""
    if isinstance(source, Case):
        return dict(source.objects)
    data = source.get("data") if isinstance(source, Mapping) else None
    return {k: x for k, x in data.items() if _is_object(x)} if isinstance(data, Mapping) else {}


def _is_object(value: Any) -> bool:
    """A DOLFINx function is callable too."""
    return isinstance(value, np.ndarray) or callable(value)


def parse_setting(setting: str) -> tuple[str, Any]:
    """KEY=VALUE of the command line. A value that is no TOML is a string."""
    key, equals, text = (part.strip() for part in setting.partition("="))
    if not (key and equals):
        raise InputError(f"--set {setting}: write KEY=VALUE, such as --set time.end=2.")
    try:
        return key, tomllib.loads(f"value = {text}")["value"]
    except (ValueError, RecursionError):
        return key, text


def _tables_of(source: CaseSource) -> tuple[dict[str, Any], Path]:
    if isinstance(source, Case):
        return source.as_dict(), Path.cwd()
    if isinstance(source, Mapping):
        return _plain(source), Path.cwd()
    path = Path(source)
    if str(source) in BUILT_IN and not path.is_file():
        return _read(BUILT_IN[str(source)]), Path.cwd()
    if not path.exists():
        known = [*BUILT_IN, *map(str, path.parent.glob("*.toml"))]
        raise InputError(f"no such case file or built-in case. {suggestion(str(source), known)}")
    return _read(path), path.parent


def _read(path: Path) -> dict[str, Any]:
    text = read_text(path, limit=MAX_FILE_SIZE)
    try:
        return tomllib.loads(_NO_BREAK_SPACE.sub(lambda match: match[1] or " ", text))
    except RecursionError as error:
        raise InputError("the tables are nested too deeply for a case file.") from error
    except ValueError as error:
        raise InputError(
            f'this is no valid TOML: {error}. Put text in straight "quotes", write decimals as '
            "0.5, use / in paths, and give each key once."
        ) from error


def _plain(value: Any, key: str = "") -> Any:
    """A copy in the types of TOML, so that scripts may pass tuples, paths and NumPy values."""
    if isinstance(value, Mapping):
        return {name: _plain(item, f"{key}.{name}") for name, item in value.items()}
    if re.fullmatch(r"\.data\.[^.]*", key) and _is_object(value):
        return value
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    return os.fspath(value) if isinstance(value, os.PathLike) else copy.copy(value)


def _drop_replaced(tables: dict[str, Any], changes: Mapping[str, Any]) -> None:
    """Remove the keys that an override replaces, or leaves without meaning."""
    dropped = []
    if any(f"time.{key}" in changes for key in GRID_KEYS):
        dropped += [f"time.{key}" for key in GRID_KEYS]
        adaptive = "time.tolerance" in changes
        dropped += ["time.method", "time.allow_unstable"] if adaptive else ["time.max_step"]
    if "time.method" in changes:
        dropped += [] if changes["time.method"] == "bdf" else ["time.order", "time.damping"]
        dropped += [] if changes["time.method"] == "leapfrog" else ["time.allow_unstable"]
    time = tables.get("time")
    plain = changes.get("time.method", "bdf") != "bdf" or changes.get("time.damping")
    if plain and isinstance(time, dict) and time.get("reaction") == "diagonal":
        dropped += ["time.reaction"]
    if changes.get("time.reaction") == "diagonal":
        dropped += ["time.damping"]
    if changes.get("time.reaction") == "implicit":
        dropped += ["time.damping", "space.reaction"]
    if changes.get("model.file"):
        dropped += ["model.kinetics"]
    if changes.get("model.kinetics"):
        dropped += [f"model.{key}" for key in ("file", *Keys._fields)]
    if "mesh.file" in changes:
        dropped += ["mesh.box", "mesh.cells", "mesh.grid", "mesh.cuts", "mesh.cell_type"]
    if "mesh.box" in changes:
        dropped += ["mesh.file", "mesh.data", "mesh.grid"]
    if "mesh.cells" in changes:
        dropped += ["mesh.grid", "mesh.cuts"]
    if "mesh.grid" in changes:
        dropped += ["mesh.cells"]
    for key in (key for key, value in changes.items() if value is not None):
        if match := re.fullmatch(r"fields\.(\w+)\.(speed|diffusion)(\.\w+)?", key):
            fields = tables.get("fields")
            if isinstance(fields, dict) and isinstance(field := fields.get(match[1]), dict):
                field.pop("speed" if match[2] == "diffusion" else "diffusion", None)
    for key in dropped:
        table, name = key.split(".")
        if isinstance(tables.get(table), dict):
            tables[table].pop(name, None)


def _assign(tables: dict[str, Any], key: str, value: Any) -> None:
    # A model file's names hold dots themselves.
    table, *named = re.split(
        r"\.(parameters|scale)\.", re.sub(r"\[(\d+)\]", r".\1", key), maxsplit=1
    )
    parts = [*table.split("."), *(part.strip("\"'") for part in named)]
    node: Any = tables
    for position, part in enumerate(parts, start=1):
        index: Any = part
        if isinstance(node, list) and part.isdecimal() and int(part) < len(node):
            index = int(part)
        elif not isinstance(node, dict):
            parent = ".".join(parts[: position - 1])
            raise InputError(f'{key}: {parent} has no entry "{part}". Set {parent} as a whole.')
        if position < len(parts):
            node = node[index] if isinstance(node, list) else node.setdefault(index, {})
        elif value is None and isinstance(node, dict):
            node.pop(index, None)
        else:
            node[index] = value


def _join_full_names(tables: dict[str, Any]) -> None:
    """TOML reads ikr.g_Kr = 1 without its quotes as a table."""
    model, regions = tables.get("model"), tables.get("region")
    if not (isinstance(model, dict) and model.get("file")):
        return
    tables_of_names = itertools.product(
        (model, *(regions if isinstance(regions, list) else ())), ("parameters", "scale")
    )
    for owner, kind in tables_of_names:
        values = owner.get(kind) if isinstance(owner, dict) else None
        for name, inner in list(values.items()) if isinstance(values, dict) else ():
            if isinstance(inner, dict):
                owner[kind] = {f"{name}.{key}": x for key, x in inner.items()} | owner[kind]
                del owner[kind][name]


def names_a_file(fibres: object) -> bool:
    return isinstance(fibres, str) and bool(re.search(r"\.[A-Za-z]\w{0,4}$|\.h5$", fibres))


def _anchor_paths(case: Case, folder: Path) -> None:
    def anchored(path: str) -> str:
        if "\0" in path:
            raise InputError(f"{path!r} is no valid path.")
        return str((folder / Path(path.replace("\\", "/")).expanduser()).resolve())

    mesh, output = case.mesh, case.output
    if mesh.file is not None:
        mesh.file = anchored(mesh.file)
    if case.model.file is not None:
        case.model.file = anchored(case.model.file)
    if mesh.data is not None:
        mesh.data = list(map(anchored, [mesh.data] if isinstance(mesh.data, str) else mesh.data))
    if names_a_file(mesh.fibres):
        mesh.fibres = anchored(str(mesh.fibres))
    if isinstance(output.probes, str):
        output.probes = anchored(output.probes)
    if isinstance(output.electrodes, str):
        output.electrodes = anchored(output.electrodes)
    for entry in case.data.values():
        entry.file = entry.file and anchored(entry.file)
    if case.initial is not None:
        case.initial.run = anchored(case.initial.run)
