"""The C text, its compiler, and the operators made from them. Each is held to a UFL form."""
