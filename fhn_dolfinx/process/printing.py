"""Printing that cannot end a run."""

import os
import sys


def print_line(text: str) -> None:
    """A run goes on when the reader of its output has gone."""
    try:
        print(text, flush=True)
    except OSError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
