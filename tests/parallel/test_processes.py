"""Failures, signals and memory of processes; scripts' own objects; other installations."""

import gc
import os
import pickle
import resource
import signal
import time
import weakref
from pathlib import Path

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
from support import MESHES, command, last_state, python, run, started, wait_for, write_case

import fhn_dolfinx as fhn
from fhn_dolfinx.planning.memory import cgroup_limit
from fhn_dolfinx.process import installation

HEAT = {
    "fields": {"u": {"diffusion": 1, "reaction": 0, "exact": "exp(-pi^2*t)*cos(pi*x)"}},
    "space": {"degree": 4},
    "time": {"end": 0.1, "tolerance": 1e-6},
}
SQUARE = HEAT | {"mesh": {"box": [[0, 0], [1, 1]], "cells": 4}}
ON_RANK_1 = """
import fhn_dolfinx as fhn, fhn_dolfinx.cli
from mpi4py import MPI
fhn.Simulation
from fhn_dolfinx.space.tissue import Tissue
from fhn_dolfinx.system.system import System
def fail(*_, **__):
    raise MemoryError
is_second = MPI.COMM_WORLD.rank == 1
"""


@pytest.mark.mpi
@pytest.mark.slow
def test_a_failure_on_one_rank_is_raised_on_all_where_it_can_be():
    script = """
if is_second:
    Tissue.values = fail
try:
    fhn.Simulation("front")
except MemoryError:
    print("caught")
"""
    assert python("-c", ON_RANK_1 + script, ranks=2).count("caught") == 2


@pytest.mark.slow
@pytest.mark.mpi
@pytest.mark.parametrize(
    "script",
    [
        "if is_second: System.solve = System.correct = fail\nfhn.run('front')",
        "if is_second: System.solve = System.correct = fail\nlist(fhn.Simulation('front'))",
        "for state in fhn.Simulation('front'):\n  if is_second and state.t > 1: fail()",
    ],
    ids=["run", "steps", "the script's loop"],
)
def test_any_other_ends_the_job(script):
    with started("-c", ON_RANK_1 + script, ranks=2) as process:
        assert "MemoryError" in process.communicate(timeout=40)[1]
    assert process.returncode == 1


@pytest.mark.slow
@pytest.mark.mpi
def test_the_command_gives_one_message_for_it():
    script = ON_RANK_1 + "if is_second: System.solve = System.correct = fail\nfhn.cli.main()"
    assert python("-c", script, "run", "front", ranks=2, status=1).count("out of memory") == 1


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("number", "ranks", "delay"),
    [
        (signal.SIGINT, 1, 0),
        *(
            pytest.param(*values, marks=pytest.mark.slow)
            for values in ((signal.SIGTERM, 2, 0.3), (signal.SIGUSR1, 2, 1), (signal.SIGINT, 2, 2))
        ),
    ],
)
def test_a_signal_during_the_start_ends_cleanly(number, ranks, delay, tmp_path):
    """With an empty cache, the start takes seconds."""
    script = """
import os, fhn_dolfinx.cli as cli
noting = cli.note_stop_signals
cli.note_stop_signals = lambda: (noting(), open(f"{os.getpid()}.began", "w"))
cli.main()
"""
    arguments = "-c", script, "run", "example1", "--out", "out"
    with started(*arguments, ranks=ranks, env={"FHN_DOLFINX_CACHE": str(tmp_path)}) as process:
        wait_for(lambda: len(list(Path().glob("*.began"))) == ranks, process)
        time.sleep(delay)
        process.send_signal(number)
        output = "".join(process.communicate(timeout=30))
    assert output.count(f"Stopped by {number.name}") == 1
    assert not any(word in output for word in ("Traceback", "Abort", "BAD TERM", "PETSC"))
    assert ranks > 1 or process.returncode == 128 + number
    assert not Path("out").exists() and not list(tmp_path.glob("tmp*"))


@pytest.mark.parametrize("changes", [{}, {"time.reaction": "implicit"}, {"time.step": 0.01}])
def test_a_simulation_is_freed_as_soon_as_it_is_dropped(changes):
    gc.disable()
    try:
        simulation = fhn.Simulation(fhn.load_case(SQUARE, changes))
        list(simulation)
        mesh = weakref.ref(simulation.mesh)
        del simulation
        assert mesh() is None
    finally:
        gc.enable()


@pytest.mark.slow
@pytest.mark.mpi
@pytest.mark.parametrize(
    "changes", [{}, {"time.reaction": "implicit", "solver.petsc.pc_type": "lu"}]
)
def test_a_parallel_sweep_does_not_grow(changes):
    larger = {"mesh.cells": 30, "time.step": 0.1, "time.method": "bdf", "time.order": 1}
    script = f"""
import fhn_dolfinx as fhn, psutil
sizes = []
for _ in range(16):
    list(fhn.Simulation(fhn.load_case({SQUARE}, {larger | changes})))
    sizes.append(psutil.Process().memory_info().rss)
assert min(sizes[-4:]) - max(sizes[2:6]) < 10e6, sizes
"""
    python("-c", script, ranks=2)


@pytest.mark.parametrize(
    "mesh",
    [
        {"box": [[0], [1]], "cells": 3},
        {"box": [[0, 0, 0], [1, 1, 1]], "cells": 2, "cell_type": "hexahedron"},
        {"file": MESHES / "cube.msh"},
        {"file": MESHES / "square.msh"},
    ],
)
def test_a_result_can_be_pickled(mesh):
    fields = {"u": {"reaction": -1, "initial": "x^3 + x*y^2 - z"}}
    result = run({"mesh": mesh, "space": {"degree": 3}, "fields": fields, "time": {"end": 1}})
    copy = pickle.loads(pickle.dumps(pickle.loads(pickle.dumps(result))))
    assert (copy.status, copy.steps, copy.state.t) == ("finished", result.steps, 1)
    x, y, z = copy.state["u"].function_space.tabulate_dof_coordinates().T
    assert copy.state["u"].x.array == pytest.approx(x**3 + x * y**2 - z - 1, abs=1e-8)


def test_dolfinx_can_be_imported_after_us():
    python("-c", "import fhn_dolfinx, dolfinx")


@pytest.mark.mpi
@pytest.mark.slow
def test_a_submesh_runs_and_restarts_on_other_ranks():
    script = f"""
import fhn_dolfinx as fhn, dolfinx.mesh as m, sys
from mpi4py import MPI
whole = m.create_rectangle(MPI.COMM_WORLD, [[0, 0], [2, 1]], [8, 4])
half = m.create_submesh(whole, 2, m.locate_entities(whole, 2, lambda x: x[0] < 1.01))[0]
case = fhn.load_case({HEAT}, {{"time.end": float(sys.argv[1]), "output.pictures": False}})
result = fhn.run(case, "out", mesh=half, restart=True)
assert result.errors["u"] < 1e-4 and result.unknowns == 17**2
"""
    python("-c", script, 0.05)
    python("-c", script, 0.1, ranks=2)


@pytest.mark.parametrize(
    ("options", "named"),
    [
        ({"dtype": np.float32}, "float32.*float64"),
        ({"cell_type": dolfinx.mesh.CellType.prism}, "prism"),
    ],
)
def test_a_mesh_that_cannot_serve_is_refused(options, named):
    with pytest.raises(fhn.InputError, match=named):
        fhn.Simulation(HEAT, mesh=dolfinx.mesh.create_unit_cube(MPI.COMM_SELF, 1, 1, 1, **options))


def test_messages_name_the_arguments_of_python():
    run(SQUARE)
    with pytest.raises(fhn.InputError, match=r"overwrite=True.*restart=True") as caught:
        fhn.run(SQUARE, "out")
    assert " --" not in str(caught.value)


def test_a_limit_on_files_that_mpi_cannot_start_with_is_named():
    def small_files():
        resource.setrlimit(resource.RLIMIT_FSIZE, (10**6, 10**6))

    assert "`ulimit -f` allows" in command("run", "front", status=1, preexec_fn=small_files)


@pytest.mark.slow
def test_a_case_file_whose_name_is_not_utf8():
    name = os.fsdecode(b"caf\xe9")
    command("run", write_case(SQUARE, f"{name}.toml"))
    assert Path("results", name, "report.html") in fhn.plot(Path("results", name))


def test_only_the_pulses_after_the_start_count_towards_their_limit():
    pulses = {"where": "x < 1", "amplitude": 1, "start": 0.0995, "duration": 1e-8, "period": 5e-8}
    fhn.load_case(SQUARE | {"stimulus": [pulses]})


def test_the_memory_check_heeds_ulimit():
    def little_memory():
        resource.setrlimit(resource.RLIMIT_AS, (2 * 10**9, 2 * 10**9))

    arguments = "run", "spiral", "--set", "mesh.cells=1500", "--set", "space.degree=1"
    assert "`ulimit` leaves" in command(*arguments, status=2, preexec_fn=little_memory)


@pytest.mark.parametrize(
    ("line", "mount", "name", "none"),
    [
        ("0::/slurm/job/step", "", "memory.max", "max"),
        ("1:cpu:/\n4:memory:/slurm/job/step", "memory", "memory.limit_in_bytes", 2**63),
    ],
)
def test_and_the_control_group_of_the_job(line, mount, name, none, tmp_path):
    groups = tmp_path / "sys/fs/cgroup" / mount
    files = {tmp_path / "proc/self/cgroup": line, groups / name: 9 * 10**9}
    files |= {groups / "slurm/job" / name: 10**9, groups / "slurm/job/step" / name: none}
    for path, text in files.items():
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(f"{text}\n")
    assert cgroup_limit(tmp_path) == 10**9


@pytest.mark.slow
def test_the_most_fields_at_the_most_points_fit_on_the_stack():
    fields = {f"g{i}": {"initial": 0.5, "reaction": f"-g{i}^2"} for i in range(64)}
    case = {
        "mesh": {"box": [[0, 0, 0], [1, 1, 1]], "cells": 1, "cell_type": "hexahedron"},
        "space": {"degree": 1, "quadrature_degree": 30},
        "fields": fields,
        "time": {"end": 0.01, "step": 0.01, "method": "bdf", "order": 1, "reaction": "explicit"},
    }
    assert last_state(case)["g63"].x.array == pytest.approx(0.5 - 0.01 * 0.25)


@pytest.mark.parametrize(
    ("template", "function"),
    [
        ("mod(@ + 0.01, 2)", lambda x: (x + 0.01) % 2),
        ("sign(@)", np.sign),
        ("(0 < @ < 2)", lambda x: 1.0),
        ("tanh(@)", np.tanh),
    ],
)
@pytest.mark.slow
def test_nesting_up_to_the_limit_takes_no_time(template, function):
    formula, value = "0.5 + 1e-12*x*(1 + t)", 0.5
    for _ in range(28):
        formula, value = template.replace("@", formula), function(value)
    field = {"initial": formula, "reaction": formula}
    case = {"mesh": {"box": [[0], [1]], "cells": 1}, "fields": {"u": field}, "time": {"end": 1}}
    assert last_state(case)["u"].x.array == pytest.approx(2 * value)


@pytest.mark.slow
def test_so_does_a_chain_of_parameters():
    parameters = {"p0": "x"} | {f"p{i + 1}": f"p{i}*cos(p{i})/cos(p{i} + 1e-12)" for i in range(40)}
    case = {"mesh": {"box": [[0], [1]], "cells": 1}, "model": {"parameters": parameters}}
    u = last_state(
        case | {"fields": {"u": {"reaction": "p40"}}, "time": {"end": 1}},
        {"fields.u.initial": "p40"},
    )["u"]
    assert u.x.array == pytest.approx(
        2 * u.function_space.tabulate_dof_coordinates()[:, 0], abs=1e-8
    )


@pytest.mark.parametrize(
    ("target", "value", "named"),
    [
        ("dolfinx.__version__", "0.9.0", "too old.*conda install"),
        ("petsc4py.PETSc.ScalarType", np.complex128, "complex128.*dolfinx-real-mode"),
        ("os.environ", {"OMPI_COMM_WORLD_SIZE": "4"}, "Open MPI.*4 copies.*Use the mpirun"),
    ],
)
def test_an_installation_that_cannot_serve_is_named(target, value, named, monkeypatch):
    monkeypatch.setattr(target, value)
    with pytest.raises(fhn.RunError, match=named):
        installation.load_dolfinx.__wrapped__()


@pytest.mark.slow
@pytest.mark.mpi
def test_direct_solves_without_mumps():
    script = f"""
import fhn_dolfinx as fhn
fhn.run
from fhn_dolfinx.solvers import ksp
for packages in (["superlu_dist"], []):
    ksp.has_package = packages.__contains__
    for changes in ({{}}, {{"solver.petsc.pc_type": "lu"}}):
        changes |= {{"time.step": 0.01, "output.pictures": False, "mesh.cells": 12}}
        assert fhn.run(fhn.load_case({SQUARE}, changes), overwrite=True).errors["u"] < 2e-3
"""
    python("-c", script, ranks=2)
