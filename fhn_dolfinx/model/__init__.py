"""The kinetics that a case can name. Nothing here imports DOLFINx."""
