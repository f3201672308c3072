"""Compiling UFL forms. FFCx locks its cache with a file, so it only ever reads from ours."""

import os
import sysconfig
from pathlib import Path

from mpi4py import MPI

import dolfinx
import dolfinx.jit
import ffcx
import ufl

from ..errors import RunError
from ..parallel import collectively, on_root
from ..process.cache import (
    NEEDS_COMPILER,
    cache_folder,
    digest,
    is_sound,
    naming_cache,
    publish,
    workshop,
)

_READY = ".cached"  # the suffix of the file by which FFCx knows a finished build
_SCALARS = {"scalar_type": dolfinx.default_scalar_type}


def compiled_form(form: ufl.Form, comm: MPI.Comm) -> dolfinx.fem.Form:
    """Rank 0 compiles. Other ranks do so only if they have a cache of their own."""
    on_root(comm, lambda: _built(form))
    # Making the form may communicate. So its library is loaded first, where all ranks fail alike.
    with collectively(comm), naming_cache():
        options = {"cache_dir": _built(form)}
        dolfinx.jit.ffcx_jit(MPI.COMM_SELF, form, {**_SCALARS}, options)
    return dolfinx.fem.form(form, jit_options=options, jit_comm=MPI.COMM_SELF)


def _built(form: ufl.Form) -> Path:
    versions = ffcx.__version__, dolfinx.__version__, sysconfig.get_config_vars("SOABI", "CFLAGS")
    options = ffcx.get_options(), dolfinx.jit.get_options({"cache_dir": ""}), os.getenv("CFLAGS")
    folder = cache_folder() / f"form-{digest(form.signature(), versions, options)}"
    if {path.suffix for path in folder.glob("*") if is_sound(path)} >= {".c", ".so", _READY}:
        return folder
    with workshop() as scratch:
        try:
            dolfinx.jit.ffcx_jit(MPI.COMM_SELF, form, {**_SCALARS}, {"cache_dir": scratch})
        except Exception as error:
            raise RunError(f"cannot compile a form: {error}. {NEEDS_COMPILER}") from error
        folder.mkdir(exist_ok=True)
        for suffix in (".so", ".c", _READY):
            for built in scratch.glob(f"*{suffix}"):
                publish(built, folder / built.name)
    return folder
