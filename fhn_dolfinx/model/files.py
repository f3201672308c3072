"""Model files. A file is data: it is parsed, and no other file or address is opened for it."""

import functools
from pathlib import Path

from ..errors import InputError, located
from ..process.cache import remembered, version_of
from ..process.text import decode, read_bytes
from .cellml import read_cellml
from .definition import Definition, Keys
from .roles import kinetics_of
from .with_gotranx import read_ode
from .with_myokit import read_mmt

MAX_FILE_SIZE = 16 * 2**20
_READERS = {
    ".cellml": read_cellml,
    ".xml": read_cellml,
    ".mmt": lambda data: read_mmt(decode(data)),
    ".ode": lambda data: read_ode(decode(data)),
}


def read_model(path: Path, keys: Keys) -> Definition:
    with located(path):
        if (suffix := path.suffix.lower()) not in _READERS:
            raise InputError(f'unknown kind of model "{suffix}". Use {", ".join(_READERS)}.')
        if not path.is_file():
            raise InputError("there is no such file. Paths are relative to the case file.")
        try:
            return _read(read_bytes(path, limit=MAX_FILE_SIZE), suffix, keys)
        except RecursionError as error:
            raise InputError("its equations are nested too deeply. Name their parts.") from error


@functools.lru_cache(maxsize=4)  # a case is loaded several times on its way to a run
def _read(data: bytes, suffix: str, keys: Keys) -> Definition:
    given = data, suffix, keys, *map(version_of, ("myokit", "gotranx"))
    return remembered(lambda: kinetics_of(_READERS[suffix](data), keys), "file", *given)
