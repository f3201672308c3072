"""The built-in cases. The first line of each says what it is."""

from pathlib import Path

BUILT_IN = {path.stem: path for path in sorted(Path(__file__).parent.glob("*.toml"))}
#: These have adaptive steps. An override may name a method without those, which gets this step.
FIXED_STEPS = {"front": 0.05, "niederer": 0.05}
