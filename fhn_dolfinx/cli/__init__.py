"""Arguments, printing and exit statuses."""

from .arguments import main

__all__ = ["main"]
