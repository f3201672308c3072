"""One object for each field, and the system that joins them."""
