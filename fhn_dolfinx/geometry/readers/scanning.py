"""What readers share: taking counted numbers from a file without trusting its counts."""

import codecs
import re
from collections import defaultdict
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np

from ...errors import InputError
from ...process.text import decode, read_bytes, read_text, wide_encoding
from ..arrays import Block
from ..shapes import from_format


def truncated(what: str) -> InputError:
    return InputError(
        f"the file is truncated, or a count in it is wrong: {what}. Export or copy it again."
    )


def unsupported(kind: object) -> InputError:
    return InputError(
        f"cells of type {kind} are not supported. Use lines, triangles, quadrilaterals, "
        "tetrahedra or hexahedra."
    )


def plain_bytes(path: Path) -> bytes:
    """The bytes of a format that may be text or binary, with text in an 8-bit encoding."""
    data = read_bytes(path)
    if wide_encoding(data) or b"\n" not in data[:4096]:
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
    return np.array(text.split(), float)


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

    def take(self, count: int, kind: str) -> np.ndarray:
        """`kind` is NumPy's code for the type that a binary file uses."""
        return self.rows(count, (kind, 1))[0][:, 0]

    def one(self, kind: str) -> int:
        return int(self.take(1, kind)[0])

    def rows(self, count: int, *columns: tuple[str, int]) -> list[np.ndarray]:
        """Records of several (kind, width) parts, as one table for each part."""
        binary = isinstance(self._source, bytes)
        sizes = [width * (np.dtype(kind).itemsize if binary else 1) for kind, width in columns]
        start, self.position = self.position, self.position + int(count) * sum(sizes)
        if count < 0 or min(sizes) < 0 or self.position > len(self._source):
            raise truncated(f"{count} entries are announced, and fewer follow")
        flat = np.frombuffer(self._source, np.uint8) if binary else np.asarray(self._source)
        table = flat[start : self.position].reshape(count, sum(sizes))
        parts = []
        for (kind, _), part in zip(columns, np.hsplit(table, np.cumsum(sizes)[:-1]), strict=True):
            part = np.ascontiguousarray(part).view(self._byte_order + kind) if binary else part
            parts.append(part.astype(float) if kind[0] == "f" else integers(part))
        return parts


def positions(labels: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Where each wanted label stands among `labels`, which may have gaps; −1 if nowhere."""
    if not len(labels):
        return np.full_like(wanted, -1)
    order = np.argsort(labels, kind="stable")
    found = order[np.searchsorted(labels, wanted, sorter=order).clip(max=len(labels) - 1)]
    return np.where(labels[found] == wanted, found, -1)


def renumber(blocks: list[Block], labels: np.ndarray) -> None:
    """Replace node labels by positions, sorting the labels once for all blocks."""
    flat = positions(labels, np.concatenate([labels[:0], *(b.nodes.ravel() for b in blocks)]))
    for block in blocks:
        block.nodes, flat = (
            flat[: block.nodes.size].reshape(block.nodes.shape),
            flat[block.nodes.size :],
        )


def blocks_of(cells: Iterable[tuple[str, Sequence[int], int]]) -> list[Block]:
    """Blocks from cells that come one by one: shape, nodes in VTK's order, and tag."""
    rows = defaultdict(list)
    for shape, nodes, tag in cells:
        rows[shape, len(nodes)].append([*nodes, tag])
    tables = {shape: np.array(table, np.int64) for shape, table in rows.items()}
    return [
        Block(shape, from_format("vtk", shape, table[:, :-1]), table[:, -1])
        for (shape, _), table in tables.items()
    ]
