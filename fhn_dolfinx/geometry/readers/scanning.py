"""What readers share: taking counted numbers from a file without trusting its counts."""

import codecs
import re
import struct
import warnings
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from lzma import LZMAError
from pathlib import Path

import numpy as np

from ...errors import InputError, located
from ...process.text import decode, read_bytes, read_text, wide_encoding
from ..arrays import Block

# How parsing code trips over what it has not foreseen.
_SYMPTOMS = (
    *(ValueError, LookupError, TypeError, AttributeError, ArithmeticError, StopIteration),
    *(OSError, EOFError, RuntimeError, struct.error, zlib.error, LZMAError),
)


@contextmanager
def reading(path: Path, safe_suffix: str) -> Iterator[None]:
    """Whatever goes wrong names the file, and a remedy."""
    with located(path):
        if not path.is_file():
            raise InputError("there is no such file. Paths are relative to the case file.")
        try:
            with np.errstate(all="ignore"):
                yield
        except MemoryError as error:
            raise InputError(
                "it does not fit into the memory, or a size in it is wrong."
            ) from error
        except _SYMPTOMS as error:
            raise InputError(
                f"its content is not laid out as this program knows {path.suffix} files. If it is "
                f"complete and opens elsewhere, save it there as {safe_suffix}. If not, export it "
                "again."
            ) from error


def truncated(what: str) -> InputError:
    return InputError(
        f"the file is truncated, or a count in it is wrong: {what}. Export or copy it again."
    )


def malformed(line: int) -> InputError:
    return InputError(f"its XML is truncated or broken in line {line}. Export or copy it again.")


def not_read(what: str, remedy: str = "Save the mesh without it, or as .vtu.") -> InputError:
    return InputError(f"{what} is not read by this program. {remedy}")


def unsupported(kind: object) -> InputError:
    return InputError(
        f"cells of type {kind} are not supported. Use lines, triangles, quadrilaterals, "
        "tetrahedra or hexahedra."
    )


def plain_bytes(path: Path) -> bytes:
    """The bytes of a format that may be text or binary, with text in an 8-bit encoding."""
    data = read_bytes(path)
    if wide_encoding(data) or (b"\n" not in data and b"\0" not in data):
        return decode(data).encode()
    return data.removeprefix(codecs.BOM_UTF8)


def without_comments(path: Path) -> str:
    return re.sub(r"#[^\n]*", "", read_text(path))


def companion(path: Path, suffix: str, *, required: bool = True) -> Path:
    """The file that has the same name but for its suffix, in either letter case."""
    other = path.with_suffix(suffix.upper() if path.suffix.isupper() else suffix)
    if required and not other.is_file():
        raise InputError(f"its companion file {other.name} is missing. Put it in the same folder.")
    return other


def numbers(text: str | bytes) -> np.ndarray:
    if not text or text.isspace():
        return np.empty(0)
    for _ in range(2):
        with warnings.catch_warnings(action="error"), suppress(ValueError, DeprecationWarning):
            return np.fromstring(text, sep=" ")
        text = text if isinstance(text, str) else decode(text)
        text = " ".join(
            re.sub(r"(?<=[\d.])[dD](?=[-+\d])", "e", text).split()
        )  # Fortran's exponent
    number = r"(?i)[-+]?((\d+\.?\d*|\.\d+)(e[-+]?\d+)?|nan|inf(inity)?)"
    word = next(
        (word for word in str(text).split() if not re.fullmatch(number, word, re.ASCII)), ""
    )
    raise InputError(f"{word[:30]!r} stands where a number belongs. Export the file again.")


def table(lines: list[str], *, least: int) -> np.ndarray:
    """Of lines that have equally many numbers, and at `least` so many."""
    widths = {len(line.split()) for line in lines} or {least}
    if len(widths) > 1 or min(widths) < least:
        raise truncated(f"its rows have {' or '.join(map(str, sorted(widths)[:3]))} numbers")
    return numbers(" ".join(lines)).reshape(len(lines), min(widths))


def records(
    stream: np.ndarray, length: Callable[[int], int], count: int | None = None
) -> np.ndarray:
    """Where each starts, and the stream's end. `length` is that of the record at a place."""
    starts, at = [], 0
    while at < len(stream):
        starts.append(at)
        at += max(int(length(at)), 1)
    if at != len(stream) or count not in (None, len(starts)):
        raise truncated("its cells are not as many or as long as announced")
    return np.array([*starts, at], np.int64)


def integers(values: np.ndarray) -> np.ndarray:
    if values.dtype.kind == "f" and not ((np.abs(values) < 2**53) & (values % 1 == 0)).all():
        raise InputError("a number stands where an integer belongs. Export the file again.")
    return values.astype(np.int64)


class Scanner:
    """Numbers in sequence, from text or from bytes."""

    def __init__(self, source: np.ndarray | bytes, byte_order: str = "<") -> None:
        self._source = source
        self._byte_order = byte_order
        self.position = 0

    @property
    def remaining(self) -> int:
        return len(self._source) - self.position

    def finish(self, what: str) -> None:
        """Nothing may be left."""
        rest = self._source[self.position :]
        if len(rest.strip() if isinstance(rest, bytes) else rest):
            raise truncated(f"more numbers follow {what}")

    def take(self, count: int, kind: str) -> np.ndarray:
        """`kind` is NumPy's code for the type that a binary file uses."""
        return self.rows(count, (kind, 1))[0][:, 0]

    def one(self, kind: str) -> int:
        return int(self.take(1, kind)[0])

    def rows(self, count: int, *columns: tuple[str, int], checked: bool = True) -> list[np.ndarray]:
        """Records of several (kind, width) parts, as one table for each part.

        Unless they are `checked`, integers of a text stay floats.
        """
        binary = isinstance(self._source, bytes)
        sizes = [width * (np.dtype(kind).itemsize if binary else 1) for kind, width in columns]
        start, self.position = self.position, self.position + int(count) * sum(sizes)
        if count < 0 or min(sizes) < 0 or self.position > len(self._source):
            raise truncated(f"{count} entries are announced, and fewer follow")
        flat = np.frombuffer(self._source, np.uint8) if binary else np.asarray(self._source)
        table = flat[start : self.position].reshape(count, sum(sizes))
        parts = []
        for (kind, _), part in zip(columns, np.hsplit(table, np.cumsum(sizes)[:-1]), strict=True):
            if binary and part.shape[1]:
                part = np.ascontiguousarray(part).view(self._byte_order + kind)
            is_real = kind[0] == "f" or not (checked or binary)
            parts.append(part.astype(float) if is_real else integers(part))
        return parts


class Labels:
    """The numbers by which a file names its nodes or cells. They may have gaps."""

    def __init__(self, labels: np.ndarray) -> None:
        self._order = np.argsort(labels, kind="stable")
        self._sorted = labels[self._order]

    def check_distinct(self, noun: str) -> None:
        if len(twice := self._sorted[1:][np.diff(self._sorted) == 0]):
            raise InputError(f"two of its {noun}s have the number {twice[0]}. Export it again.")

    def positions(self, wanted: np.ndarray) -> np.ndarray:
        """Where each wanted label stands; −1 if nowhere."""
        if not len(self._sorted):
            return np.full_like(wanted, -1)
        found = np.searchsorted(self._sorted, wanted).clip(max=len(self._sorted) - 1)
        return np.where(self._sorted[found] == wanted, self._order[found], -1)

    def within(self, first: int, last: int, stride: int) -> np.ndarray:
        own = self._sorted[slice(*np.searchsorted(self._sorted, [first, last + 1]))]
        return own[(own - first) % max(stride, 1) == 0]


def renumber(blocks: list[Block], labels: np.ndarray) -> None:
    """Replace node labels by positions."""
    known = Labels(labels)
    known.check_distinct("node")
    for block in blocks:
        block.nodes = known.positions(block.nodes)
