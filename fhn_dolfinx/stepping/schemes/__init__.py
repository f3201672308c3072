"""The formulas that make a new time level from the last ones."""
