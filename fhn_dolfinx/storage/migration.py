"""Reading the checkpoints of earlier formats as the present one.

Up to format 2, the step controllers shared one table. Since format 3, each part has its own.
What an earlier format simply lacks, such as a checksum, is optional where it is read.
"""

from typing import Any

# The arrays whose names have changed.
_ARRAYS = {"driver/inner": "driver/window_levels", "driver/bends": "driver/differences"}

# For each part, the keys that it took from the shared table.
_KEYS = {
    "adaptive": "size order held reviewed_size unreviewed",
    "norm": "lowest highest movements noise segment recent moment growth gain_rate exchange_rate "
    "at_once",
    "growth": "trusted seen rough",
}
_RENAMED = {
    "segment": "longest_step",
    "recent": "recent_step",
    "moment": "time_scale",
    "growth": "growth_rate",
    "at_once": "jumped_share",
    "rough": "was_sawtooth",
    "span": "offsets",
    "reviewed": "reviewed_size",
}


def migrated[T](note: dict[str, Any], arrays: dict[str, T]) -> tuple[dict[str, Any], dict[str, T]]:
    if note["format"] >= 3:
        return note, arrays
    driver = note["driver"] | {"controller": _controller(note["driver"]["controller"])}
    return note | {"driver": driver}, {_ARRAYS.get(name, name): x for name, x in arrays.items()}


def _controller(shared: dict[str, Any]) -> dict[str, dict[str, Any]]:
    shared = dict(shared)
    for key in ("lowest", "highest"):  # a cell model had the voltage's alone, and not in a list
        if isinstance(shared.get(key), float):
            shared[key] = [shared[key]]
    parts = {
        part: {k: shared[k] for k in keys.split() if k in shared} for part, keys in _KEYS.items()
    }
    parts |= {"windows": shared.get("windows", {}), "long_steps": shared.get("long", {})}
    return {part: {_RENAMED.get(k, k): x for k, x in own.items()} for part, own in parts.items()}
