"""The one way in which a file is written: under another name, which it trades when it is whole."""

import errno
import os
import resource
import shutil
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from ..errors import InputError, RunError

_SPARE_BYTES = 2**16


def draft_of(path: Path) -> Path:
    return path.with_name(f".{path.name}.part")


@contextmanager
def drafting(path: Path) -> Iterator[Path]:
    """Readers see the old content or the new, never a part."""
    draft = draft_of(path)
    try:
        yield draft
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def replace_file(path: Path, content: str | bytes) -> None:
    with drafting(path) as draft:
        draft.write_bytes(content.encode() if isinstance(content, str) else content)


def synchronise(path: Path) -> None:
    """Wait until a file is on the disk."""
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def check_room(path: Path, sizes: list[int], freed: int = 0) -> None:
    """Raise the error that writing files of these sizes at `path` would end in."""
    existing = next(place for place in (path, *path.absolute().parents) if place.exists())
    needed, free = sum(sizes) + _SPARE_BYTES, shutil.disk_usage(existing).free + freed
    if free < needed:
        cause = f"the disk is too full: {in_units(needed)} are needed, and {in_units(free)} free"
        raise OSError(errno.ENOSPC, cause, str(path))
    limit = resource.getrlimit(resource.RLIMIT_FSIZE)[0]
    if limit != resource.RLIM_INFINITY and limit < max(sizes) + _SPARE_BYTES:
        cause = f"a file needs {in_units(max(sizes))}, and `ulimit -f` allows {in_units(limit)}"
        raise OSError(errno.EFBIG, cause, str(path))


def in_units(size: float) -> str:
    return f"{size / 1e9:,.1f} GB" if size > 1e9 else f"{size / 1e6:,.1f} MB"


def damaged_since_checkpoint(path: Path) -> InputError:
    return InputError(
        f"{path}: it is missing, or shorter than at the checkpoint, or damaged. Restore it, or "
        "begin again with --overwrite."
    )


def changed_during_run(path: Path) -> RunError:
    return RunError(
        f"{path}: it was removed or changed during the run. Put it back and use --restart, or "
        "begin again with --overwrite."
    )


def check_undisturbed(path: Path, size: int) -> None:
    """Of a file that the run goes on writing, and has left with this size."""
    try:
        with path.open("rb") as file:  # NFS refreshes the size on opening.
            if file.seek(0, os.SEEK_END) != size:
                raise changed_during_run(path)
    except FileNotFoundError as error:
        raise changed_during_run(path) from error


def checksum_of(path: Path, size: int) -> int:
    """The CRC-32 of the first `size` bytes."""
    checksum = 0
    with path.open("rb") as file:
        while block := file.read(min(max(size - file.tell(), 0), 2**22)):
            checksum = zlib.crc32(block, checksum)
    return checksum
