"""checkpoint.h5: a JSON note, and nodal arrays in the order of `Layout`.

From format 2 on, a line with the CRC-32 of all that comes before it follows the HDF5 file.
"""

import json
import math
from collections.abc import Collection, Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from ..errors import InputError, located, warn
from ..parallel import on_root
from ..space.discretisation import Discretisation
from .files import checksum_of, drafting, synchronise
from .identity import LABELS, differences_of, space_identity
from .layout import Layout
from .migration import migrated
from .record import flattened
from .slabs import new_file, read_slabs, reserve, write_slabs

CHECKPOINT = "checkpoint.h5"
CHECKPOINT_FORMAT = 3
_SEAL = b"\nfhn-dolfinx crc32 %08x\n"

type Nodal = dict[str, np.ndarray]  # arrays whose last axis runs over the nodes
type Places = dict[str, tuple[int, tuple[int, ...]]]  # of each array: its byte, and its other axes


def write_checkpoint(
    folder: Path,
    layout: Layout,
    note: dict[str, Any],
    nodal: Mapping[str, np.ndarray | list[np.ndarray]],
) -> None:
    """The last checkpoint stays whole until the new one is. Arrays have two axes or more."""
    comm, size = layout.space.comm, layout.size
    shapes = {name: (len(values), *values[0].shape[:-1], size) for name, values in nodal.items()}
    with ExitStack() as stack:
        draft = on_root(comm, lambda: stack.enter_context(drafting(folder / CHECKPOINT)))
        places = on_root(comm, lambda: _lay_out(draft, note, shapes))
        for name, values in nodal.items():
            for row, index in enumerate(np.ndindex(shapes[name][:-1])):
                place = places[name] + 8 * row * size
                write_slabs(comm, draft, place, layout.node_slab(values[index[0]][index[1:]]))
        on_root(comm, lambda: _seal(draft))
        on_root(comm, stack.close)


def _lay_out(
    path: Path, note: dict[str, Any], shapes: dict[str, tuple[int, ...]]
) -> dict[str, int]:
    text = np.frombuffer(json.dumps(note).encode(), np.uint8)
    with new_file(path, len(text) + 8 * sum(map(math.prod, shapes.values()))) as file:
        file.attrs["format"] = CHECKPOINT_FORMAT
        file["note"] = text
        return {name: reserve(file, f"nodal/{name}", shape, "f8") for name, shape in shapes.items()}


def _seal_of(path: Path, size: int) -> bytes:
    """Of the first `size` bytes."""
    return _SEAL % checksum_of(path, size)


def _seal(path: Path) -> None:
    seal = _seal_of(path, path.stat().st_size)
    with path.open("ab") as file:
        file.write(seal)
    synchronise(path)


def _last_line(path: Path) -> tuple[int, bytes]:
    """Where a seal would start, and what stands there."""
    start = max(path.stat().st_size - len(_SEAL % 0), 0)
    with path.open("rb") as file:
        file.seek(start)
        return start, file.read()


class Checkpoint:
    def __init__(self, folder: Path, layout: Layout) -> None:
        self._path, self._layout = folder / CHECKPOINT, layout
        self.note, self._places = on_root(layout.space.comm, self._read_contents)

    def _read_contents(self) -> tuple[dict[str, Any], Places]:
        with located(self._path):
            try:
                return self._contents()
            except (OSError, LookupError, ValueError, TypeError, RuntimeError) as error:
                raise InputError(
                    "the checkpoint is missing or damaged. Restore it, or run its case again "
                    "with --overwrite."
                ) from error

    def _contents(self) -> tuple[dict[str, Any], Places]:
        start, seal = _last_line(self._path)
        is_sealed = seal.startswith(_SEAL[:-5])
        if is_sealed and seal != _seal_of(self._path, start):  # HDF5 may crash on such a file
            raise ValueError
        with h5py.File(self._path, "r", locking=False) as file:
            if file.attrs["format"] > CHECKPOINT_FORMAT:
                raise InputError("its format is newer than this program. Upgrade fhn-dolfinx.")
            if not is_sealed and file.attrs["format"] != 1:
                raise ValueError
            places = {
                f"{group}/{name}": (array.id.get_offset() or 0, array.shape[:-1])
                for group, arrays in file["nodal"].items()
                for name, array in arrays.items()
            }
            note = json.loads(file["note"][()].tobytes())
            return migrated(note | {"format": int(file.attrs["format"])}, places)

    def differences(self, identity: dict[str, Any], at_default: Collection[str] = ()) -> list[str]:
        """Each key of `identity` whose value was another when the checkpoint was written.

        A key `at_default` may be missing there: the release that wrote it did not have that key.
        """
        now = dict(flattened(json.loads(json.dumps(identity))))
        then = dict(flattened({key: self.note["identity"].get(key) for key in identity}))
        if self.note["format"] == 1 and now.get(LABELS) != then.get(LABELS):
            # Its release took some arrays for tags that are none, and left others out.
            warn(
                f"{self._path}: the mesh's tags or fibres read otherwise than when it was written."
            )
            del now[LABELS], then[LABELS]
        return differences_of(now, then, at_default)

    def nodal(self, group: str) -> Nodal:
        names = [name for name in self._places if name.startswith(f"{group}/")]
        return {name.partition("/")[2]: self._array(*self._places[name]) for name in names}

    def fields(self, group: str) -> Nodal:
        """By name: the last state for "driver"; for "initial" the first one, if it was kept."""
        if not (arrays := self.nodal(group)):
            return {}
        names = self.note["identity"]["the order of the fields"]
        return dict(zip(names, arrays["levels"][0], strict=True))

    def _array(self, place: int, shape: tuple[int, ...]) -> np.ndarray:
        layout, space = self._layout, self._layout.space
        values = np.empty((*shape, space.size))
        for row, index in enumerate(np.ndindex(shape)):
            start = place + 8 * row * layout.size
            slab = read_slabs(space.comm, self._path, start, layout.nodes.count)
            values[index] = layout.node_values(slab)
        return values


def stored_fields(folder: Path, space: Discretisation) -> dict[str, np.ndarray]:
    """The last state of the run in `folder`."""
    with located("initial.run"):
        checkpoint = Checkpoint(folder, Layout(space))
        if differences := checkpoint.differences(space_identity(space)):
            raise InputError(
                f"{'; '.join(differences)} in {folder}. Use that run's mesh and degree."
            )
    if (t := checkpoint.note["driver"]["t"]) < checkpoint.note["time"]["end"]:
        warn(f"initial.run: {folder} did not finish. Its state at t = {t:g} is taken.")
    return checkpoint.fields("driver")
