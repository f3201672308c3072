"""The terms of the weak form, one to a file. Each is a UFL form, and may have a kernel too."""
