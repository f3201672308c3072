"""Kinetics: from presets and model files to rates at the nodes. Nothing here imports DOLFINx."""
