"""Choosing the steps: on a given grid, or from their errors."""
