"""checkpoint.h5: a JSON note, and nodal arrays in the order of `slabs.Layout`."""

import json
from collections.abc import Collection
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from ..errors import InputError, located, warn
from ..observers.observer import Nodal
from ..parallel import collectively, on_root
from ..space.discretisation import Discretisation
from .identity import space_identity
from .record import draft_of, flattened, synchronise
from .slabs import Layout, new_file, reserve, write_rows

CHECKPOINT = "checkpoint.h5"
CHECKPOINT_FORMAT = 2


def write_checkpoint(folder: Path, layout: Layout, note: dict[str, Any], nodal: Nodal) -> None:
    """The last checkpoint stays whole until the new one is."""
    comm, size = layout.space.comm, layout.space.global_size
    path = folder / CHECKPOINT
    draft = draft_of(path)

    def lay_out() -> dict[str, int]:
        text = np.frombuffer(json.dumps(note).encode(), np.uint8)
        shapes = {name: (*values.shape[:-1], size) for name, values in nodal.items()}
        with new_file(draft, len(text) + 8 * sum(int(np.prod(s)) for s in shapes.values())) as file:
            file.attrs["format"] = CHECKPOINT_FORMAT
            file["note"] = text
            return {
                name: reserve(file, f"nodal/{name}", shape, "f8") for name, shape in shapes.items()
            }

    try:
        places = on_root(comm, lay_out)
        for name, values in nodal.items():
            for row, index in enumerate(np.ndindex(values.shape[:-1])):
                slab = layout.node_slab(values[index])
                with collectively(comm):
                    write_rows(draft, places[name], row * size + layout.nodes.start, slab)
        with collectively(comm):
            synchronise(draft)
        on_root(comm, lambda: draft.replace(path))
    finally:
        if comm.rank == 0:
            draft.unlink(missing_ok=True)


class Checkpoint:
    def __init__(self, folder: Path, layout: Layout) -> None:
        self._path, self._layout = folder / CHECKPOINT, layout
        self.note: dict[str, Any] = on_root(layout.space.comm, self._read_note)

    def _read_note(self) -> dict[str, Any]:
        with located(self._path):
            try:
                with h5py.File(self._path, "r", locking=False) as file:
                    if file.attrs["format"] > CHECKPOINT_FORMAT:
                        raise InputError(
                            "its format is newer than this program. Upgrade fhn-dolfinx."
                        )
                    return json.loads(file["note"][()].tobytes())
            except (OSError, KeyError, ValueError) as error:
                raise InputError(
                    "the checkpoint is missing or damaged. Restore it, or run its case again "
                    "with --overwrite."
                ) from error

    def differences(self, identity: dict[str, Any], at_default: Collection[str] = ()) -> list[str]:
        """Each key of `identity` whose value was another when the checkpoint was written.

        A key `at_default` may be missing there: the release that wrote it did not have that key.
        """
        now = dict(flattened(json.loads(json.dumps(identity))))
        then = dict(flattened({key: self.note["identity"].get(key) for key in identity}))
        return [
            f"{key} is {_short(now.get(key))}, and was {_short(then.get(key))}"
            for key in now | then
            if now.get(key) != then.get(key) and (key in then or key not in at_default)
            if key != "space.reaction"  # it may change with the scheme
        ]

    def nodal(self, group: str) -> Nodal:
        nodes, arrays = self._layout.nodes, {}
        with h5py.File(self._path, "r", locking=False) as file:
            for name, dataset in file["nodal"].get(group, {}).items():
                arrays[name] = np.empty((*dataset.shape[:-1], self._layout.space.size))
                for index in np.ndindex(dataset.shape[:-1]):
                    slab = dataset[(*index, slice(nodes.start, nodes.start + nodes.count))]
                    arrays[name][index] = self._layout.node_values(slab)
        return arrays


def _short(value: Any) -> str:
    text = "unset" if value is None else json.dumps(value)
    return text if len(text) <= 60 else f"{text[:57]}..."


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
    state = checkpoint.nodal("driver")["levels"][0]
    return dict(zip(checkpoint.note["identity"]["the order of the fields"], state, strict=True))
