"""The unknowns, the terms and the kinetics of a case, joined into one system of ODEs."""
