"""From the physics and the accuracy to the cells, the degree and the steps."""
