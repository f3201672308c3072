"""The kinetics that a case's `[model]` table names, and the case's own names for its parts."""

from pathlib import Path

from ..errors import InputError, located, suggestion, warn
from ..formulas.parsing import check_name, words_in
from ..model.definition import Definition, Keys
from ..model.presets import DEFAULT_PRESET, PRESETS
from .schema import Case, FieldTable, owners

MAX_FIELDS = 256


def resolve_model(case: Case) -> None:
    model = case.model
    if not case.fields and not (
        model.file or PRESETS.get(model.kinetics or "", Definition()).is_cell
    ):
        raise InputError("fields: give at least one, such as [fields.u] with diffusion = 1e-4.")
    case.kinetics = kinetics = _from_file(case) if model.file else _preset(case)
    _use_own_names(case, kinetics)
    if not kinetics.is_cell:
        defaults = {name: float(value) for name, value in kinetics.parameters.items()}
        model.parameters = defaults | model.parameters
    case.fields = {name: FieldTable() for name in kinetics.reaction} | case.fields
    if len(case.fields) > MAX_FIELDS:
        raise InputError(f"fields: the limit is {MAX_FIELDS} fields.")
    for name, field in case.fields.items():
        with located("fields"):
            check_name(name)
        if name not in kinetics.reaction and field.reaction is None:
            raise InputError(
                f'fields.{name}: the kinetics "{model.kinetics or model.file}" has no such field. '
                f"Give fields.{name}.reaction (0 for none), or correct the name."
            )
    for name in model.parameters:
        with located("model.parameters"):
            check_name(name)
    for name in case.data_names:
        with located("data"):
            check_name(name)
        if name in case.fields or name in kinetics.parameters or name in model.parameters:
            kind = "field" if name in case.fields else "parameter"
            key = f"fields.{name}.initial" if name in case.fields else f"model.parameters.{name}"
            raise InputError(
                f'data.{name}: a {kind} has this name too. Call the data "{name}_map", say, and '
                f'set {key} = "{name}_map".'
            )
    for name in (kinetics.parameters | model.parameters).keys() & case.fields.keys():
        advice = f" To set its first value, give fields.{name}.initial." * (name in kinetics.rest)
        raise InputError(f"model.parameters.{name}: a field has this name too.{advice}")


def _from_file(case: Case) -> Definition:
    from ..model.files import read_model

    model = case.model
    if model.kinetics is not None:
        raise InputError("model.kinetics and model.file exclude each other. Keep one.")
    stimuli = [model.stimulus] if isinstance(model.stimulus, str) else model.stimulus or ()
    keys = Keys(model.voltage, model.voltage_unit, tuple(filter(None, stimuli)), model.time_unit)
    with located("model.file"):
        kinetics = read_model(Path(str(model.file)), keys)
    for text in kinetics.warnings:
        warn(f"model.file: {text}")
    return kinetics


def _preset(case: Case) -> Definition:
    model = case.model
    for key in Keys._fields:
        if getattr(model, key) is not None:
            raise InputError(f"model.{key}: it describes model.file. Remove it.")
    if model.kinetics is None:
        model.kinetics = DEFAULT_PRESET
        default, mentioned = PRESETS[DEFAULT_PRESET], words_in(str(case.as_record()))
        own_reactions = all(field.reaction is not None for field in case.fields.values())
        borrowed = (default.reaction.keys() & mentioned) - {
            *case.fields,
            *model.parameters,
            *case.data_names,
        }
        if own_reactions and not borrowed:
            model.kinetics = "custom"
            used = sorted(
                (default.parameters.keys() & mentioned) - {*case.fields, *case.data_names}
            )
            defaults = {key: float(default.parameters[key]) for key in used}
            model.parameters = defaults | model.parameters
    if model.kinetics not in PRESETS:
        advice = suggestion(model.kinetics, PRESETS)
        raise InputError(f'model.kinetics: no preset "{model.kinetics}". {advice}')
    return PRESETS[model.kinetics]


def _use_own_names(case: Case, kinetics: Definition) -> None:
    """Replace a file's full names, such as "ikr.g_Kr", by those that formulas use."""
    aliases, own = kinetics.aliases, {*kinetics.parameters, *kinetics.reaction}

    def named(key: str, name: str) -> str:
        if name in own or not aliases:
            return name
        if name in aliases:
            return aliases[name]
        if alike := [full for full in aliases if full.endswith(f".{name}")]:
            raise InputError(f'{key}: several are called "{name}". Use {" or ".join(alike[:6])}.')
        if "." in name:
            advice = suggestion(name, (full for full in aliases if "." in full))
            raise InputError(f'{key}: the model does not use a "{name}". {advice}')
        return name

    def renamed[T](key: str, table: dict[str, T]) -> dict[str, T]:
        new = {named(key, name): value for name, value in table.items()}
        if len(new) < len(table):
            raise InputError(f"{key}: two of its names mean the same. Keep one.")
        return new

    case.fields = renamed("fields", case.fields)
    for key, owner in owners(case).items():
        owner.parameters = renamed(f"{key}.parameters", owner.parameters)
        owner.scale = owner.scale and renamed(f"{key}.scale", owner.scale)
    if case.output.fields:
        case.output.fields = list(renamed("output.fields", dict.fromkeys(case.output.fields)))
    if case.output.tips:
        case.output.tips = renamed("output.tips", case.output.tips)
