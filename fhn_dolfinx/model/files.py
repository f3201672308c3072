"""Model files. A file is data: it is parsed, and no other file or address is opened for it."""

import functools
import hashlib
from dataclasses import replace
from pathlib import Path

from ..errors import InputError, located
from ..process.text import decode, read_bytes
from .definition import Definition
from .listing import kinetics_of
from .with_gotranx import read_ode
from .with_myokit import read_cellml, read_mmt

MAX_FILE_SIZE = 16 * 2**20
_READERS = {
    ".cellml": read_cellml,
    ".xml": read_cellml,
    ".mmt": lambda data: read_mmt(decode(data)),
    ".ode": lambda data: read_ode(decode(data)),
}


def read_model(path: Path, voltage: str | None, stimulus: str | None) -> Definition:
    with located(path):
        if (suffix := path.suffix.lower()) not in _READERS:
            raise InputError(f'unknown kind of model "{suffix}". Use {", ".join(_READERS)}.')
        if not path.is_file():
            raise InputError("there is no such file. Paths are relative to the case file.")
        return _read(read_bytes(path, limit=MAX_FILE_SIZE), suffix, voltage, stimulus)


@functools.lru_cache(maxsize=4)  # a case is loaded several times on its way to a run
def _read(data: bytes, suffix: str, voltage: str | None, stimulus: str | None) -> Definition:
    kinetics = kinetics_of(_READERS[suffix](data), voltage, stimulus)
    # Of the equations, so that other comments or line ends make no other model.
    content = repr((kinetics.reaction, sorted(kinetics.parameters.items()), kinetics.rest))
    return replace(kinetics, fingerprint=hashlib.sha256(content.encode()).hexdigest()[:16])
