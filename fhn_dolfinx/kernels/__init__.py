"""Compiled code. Each part is the faster equal of a UFL form or of a NumPy routine."""
