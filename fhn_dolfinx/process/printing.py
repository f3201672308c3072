"""Printing that cannot end a run."""

import os
import sys
from typing import TextIO


def printable(text: str) -> str:
    """A file's name may hold bytes that are not UTF-8. Each becomes a question mark."""
    return text.encode(errors="replace").decode()


def print_line(text: str, stream: TextIO | None = None) -> None:
    """A run goes on when the reader of its output has gone."""
    stream = stream or sys.stdout
    try:
        print(printable(text), file=stream, flush=True)
    except OSError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())
