"""The result folder and every file in it. Rank 0 alone touches them."""
