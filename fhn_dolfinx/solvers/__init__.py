"""PETSc: the solves of one field, and those of the block corrector."""
