"""Observers hear of each accepted step, and change nothing."""
