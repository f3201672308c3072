"""The solvers of the corrector: the plain one in `assembled.py`, and its faster equals."""
