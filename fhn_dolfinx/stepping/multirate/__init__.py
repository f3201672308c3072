"""Short steps in a window around the fronts, during one long step of the other nodes."""
