"""Time grids, schemes and the driver. They know vectors and the discrete system, and no file."""
