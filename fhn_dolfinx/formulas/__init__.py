"""Formulas: parsing them, and what is done with their symbols. Nothing here imports DOLFINx."""
