"""The names of a case's `[data]` table, as values in space."""
