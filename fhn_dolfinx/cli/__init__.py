"""Arguments, printing and exit statuses."""

import os

from ..process.signals import note_stop_signals


def main() -> None:
    note_stop_signals()
    for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
        os.environ.setdefault(name, "1")  # before NumPy starts a thread for every core
    from .arguments import app  # a signal may come while this loads

    app(prog_name="fhn-dolfinx")
