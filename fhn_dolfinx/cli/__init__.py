"""Arguments, printing and exit statuses."""

import atexit
import gc
import os

from ..process.signals import note_stop_signals


def main() -> None:
    note_stop_signals()
    # Imports make many objects and no garbage. Searching them would slow a short run.
    gc.set_threshold(1_000_000)
    atexit.register(gc.freeze)
    # Once glibc has freed a block of some size, up to 32 MB, it reuses such blocks. Until then,
    # each of NumPy's temporary arrays gets fresh pages, which cost more than its arithmetic.
    bytes(31 * 2**20)
    for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
        os.environ.setdefault(name, "1")  # before NumPy starts a thread for every core
    from .arguments import app  # a signal may come while this loads

    app(prog_name="fhn-dolfinx")
