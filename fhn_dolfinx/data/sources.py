"""From the entries of `[data]` to data on a domain."""

import functools
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from mpi4py import MPI

import dolfinx
import numpy as np

from ..case.schema import Case, Data
from ..errors import InputError, located, warn
from ..geometry.domain import Domain
from ..geometry.images import read_image
from ..geometry.images.image import VALUE, Image
from ..geometry.readers.scanning import reading
from ..parallel import collectively, on_root
from .callables import Called
from .datum import Datum
from .grids import Grid, Samples
from .noise import Noise
from .on_cells import Elsewhere, OnCells, of_function

type Source = Callable[[Domain], Datum]  # collective on that domain
type Sources = Mapping[str, Source]


def mesh_arrays(case: Case) -> dict[str, str]:
    """Those that the case wants, by the keys that name them."""
    return {
        f"data.{k}.array": str(entry.array) for k, entry in case.data.items() if entry.is_of_mesh
    }


def sources_of(case: Case, comm: MPI.Comm, mesh: dolfinx.mesh.Mesh | None = None) -> Sources:
    """All is read and fetched here, since the planner needs it on one rank. Collective."""
    sources = {}
    for name in case.data_names:
        with located(f"data.{name}"):
            if name in case.objects:
                sources[name] = of_object(case.objects[name], comm, mesh)
            else:
                sources[name] = _of_table(case.data[name], comm)
    return sources


def of_object(given: Any, comm: MPI.Comm, mesh: dolfinx.mesh.Mesh | None) -> Source:
    """Of an array, a callable or a function, for use on `mesh`. Collective."""
    if isinstance(given, dolfinx.fem.Function):
        if given.function_space.mesh is mesh:
            return lambda domain: _finite(of_function(given, domain), domain, "the function")
        elsewhere = Elsewhere(given)
        return lambda domain: elsewhere
    if isinstance(given, np.ndarray):
        with collectively(comm):
            samples = Samples(Image({VALUE: np.ma.filled(given, np.nan)}))
        return functools.partial(Grid, samples)
    return functools.partial(Called, given)


def _of_table(entry: Data, comm: MPI.Comm) -> Source:
    if entry.file is not None:
        path = Path(entry.file)
        return functools.partial(Grid, on_root(comm, lambda: _samples(path, entry.array)))
    if entry.seed is not None and entry.length is not None:
        return functools.partial(Noise, entry.seed, entry.length)
    name = str(entry.array)
    return lambda domain: _finite(
        OnCells(domain, domain.element, domain.data[name]), domain, f'the array "{name}"'
    )


def _samples(path: Path, name: str | None) -> Samples:
    with reading(path, ".npy"):
        samples = Samples(image := read_image(path), name)
    if hidden := np.count_nonzero(image.hidden.get(samples.name, 0)):
        warn(f"{path}: it hides {hidden:,} value(s) by vtkGhostType. They are used as stored.")
    if samples.values.size > 1 and samples.values.min() == samples.values.max():
        hint = " What is transparent counts as 1." * (image.labels is not None)
        warn(f"{path}: it is {samples.values.max():g} everywhere.{hint}")
    return samples


def _finite(datum: OnCells, domain: Domain, what: str) -> Datum:
    faulty = ~np.isfinite(datum.values[: domain.owned_cells]).all(axis=1)
    if count := domain.comm.allreduce(int(faulty.sum())):
        raise InputError(
            f"{what} is NaN, infinite or missing in {count:,} cell(s). Put numbers there."
        )
    return datum
