"""The mathematics: collocation, UFL forms, boundary conditions and tissue."""
