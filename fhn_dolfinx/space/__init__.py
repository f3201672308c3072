"""The discretisation in space: elements, collocation, tissue, and what forms are made of."""
