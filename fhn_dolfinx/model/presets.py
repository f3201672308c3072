"""The presets: those of `presets.toml`, and the cell models of `cells/`."""

import tomllib
from pathlib import Path

from .definition import Definition

_HERE = Path(__file__).parent
_TABLES = tomllib.loads((_HERE / "presets.toml").read_text(encoding="utf-8")) | {
    path.stem: tomllib.loads(path.read_text(encoding="utf-8")) | {"is_cell": True}
    for path in sorted(_HERE.glob("cells/*.toml"))
}
PRESETS = {name: Definition(**table) for name, table in _TABLES.items()}
DEFAULT_PRESET = "fitzhugh-nagumo"
