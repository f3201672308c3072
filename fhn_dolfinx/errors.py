"""What can go wrong, in the terms that users see."""

import difflib
import re
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

#: Beyond these, the squares in a norm leave the range of doubles.
NEGLIGIBLE, LARGEST = 1e-140, 1e140


class InputError(Exception):
    """The case, a file or an argument is wrong. Exit status 2."""


class RunError(Exception):
    """The run could not go on. Exit status 1."""


class BlowUpError(RunError):
    """The solution left the range of sensible numbers."""


class NotConvergedError(RunError):
    """A linear solver has not reached its tolerance."""


class CaseWarning(UserWarning):
    """The case runs, but may not do what its author meant."""


_notes: ContextVar[list[str]] = ContextVar("notes")


@contextmanager
def noting_warnings(notes: list[str]) -> Iterator[None]:
    """Each is added to the list once, even if a filter keeps it from being shown."""
    token = _notes.set(notes)
    try:
        yield
    finally:
        _notes.reset(token)


def warn(message: str) -> None:
    if message not in (notes := _notes.get([])):
        notes.append(message)
    warnings.warn(message, CaseWarning, stacklevel=3)


@contextmanager
def located(place: object) -> Iterator[None]:
    """Put a file or a key in front of any input error."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from error


@contextmanager
def in_python_terms() -> Iterator[None]:
    """Messages name the command's options. A script has arguments in their place."""
    try:
        yield
    except (InputError, RunError) as error:
        message = re.sub(r"(?<!\S)--(overwrite|restart)\b", r"\1=True", str(error))
        error.args = (re.sub(r"(?<!\S)--out\b", "`out`", message),)
        raise


def suggestion(name: str, known: Iterable[str]) -> str:
    """The nearest known name, or else all of them."""
    by_lower_case = {candidate.lower(): candidate for candidate in known}
    nearest = difflib.get_close_matches(name.lower(), by_lower_case, n=1)
    if nearest:
        return f'Did you mean "{by_lower_case[nearest[0]]}"?'
    names = list(by_lower_case.values())
    return f"Choose from {', '.join(names[:60])}{', ...' if len(names) > 60 else '.'}"
