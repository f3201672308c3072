"""A problem with its observers, its result folder and its checkpoints."""
