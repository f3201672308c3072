"""The result folder and the cache, where disks fill, files rot and nodes share them."""

import fcntl
import json
import os
import platform
import resource
import shutil
import socket
import threading
import time
from pathlib import Path
from types import SimpleNamespace

import h5py
import numpy as np
import pytest
import sympy
from support import (
    BUSY_CASE,
    assert_same_results,
    command,
    contents,
    python,
    record,
    rows_so_far,
    run,
    started,
    table,
    wait_for,
    write_case,
)

import fhn_dolfinx as fhn
from fhn_dolfinx.model.rates import Rates
from fhn_dolfinx.process import cache
from fhn_dolfinx.storage import lock
from fhn_dolfinx.storage.lock import LOCK, Lock

QUICK = ("--set", "time.end=1", "--set", "output.pictures=false")
SLOW_RUN = ("run", "front", "--out", "out", "--set", "time.step=1e-5", "--set", "output.every=15")
#: As on two nodes whose file system keeps each one's locks to itself.
WITHOUT_FLOCK = "import fcntl; fcntl.flock = lambda *_: None; import fhn_dolfinx.cli as c; c.main()"


@pytest.mark.filterwarnings("ignore:the mesh is too coarse")
def test_damage_anywhere_in_a_checkpoint_is_noticed():
    case = fhn.load_case("front", {"mesh.cells": 4, "space.degree": 2, "time.end": 1})
    run(case)
    path = Path("out/checkpoint.h5")
    whole = path.read_bytes()
    places = [*np.random.default_rng(0).integers(0, len(whole) - 64, 12), 0, len(whole) - 64]
    damaged = [whole[:at] + bytes(64) + whole[at + 64 :] for at in places]
    damaged += [whole[:-1], whole[:-28], whole[: len(whole) // 2], b"", whole[:-2] + b"g\n"]
    for data in set(damaged) - {whole}:
        path.write_bytes(data)
        before = contents()
        with pytest.raises(fhn.InputError, match=r"damaged.*overwrite=True"):
            run(case, {"time.end": 2}, restart=True)
        assert contents() == before


def test_a_newer_checkpoint_asks_for_an_upgrade():
    run("front", {"time.end": 1})
    path = Path("out/checkpoint.h5")
    path.write_bytes(path.read_bytes()[:-28])
    with h5py.File(path, "r+") as file:
        file.attrs["format"] = 99
    with pytest.raises(fhn.InputError, match="Upgrade"):
        run("front", restart=True)


def test_results_that_cannot_fit_leave_the_old_ones(monkeypatch):
    run("front", {"time.end": 1})
    before = contents()
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=10**6))
    with pytest.raises(fhn.RunError, match=r"11\.\d MB are needed.*output\.every"):
        run("front", {"output.every": 0.01})
    assert contents() == before
    with pytest.raises(fhn.RunError, match="too full"):
        run("front", {"output.every": 0.01}, out="new/folder")
    assert not Path("new").exists()


@pytest.mark.slow
@pytest.mark.parametrize("ranks", [1, pytest.param(2, marks=pytest.mark.mpi)])
def test_a_full_disk_leaves_the_checkpoint_whole(ranks):
    arguments = "run", "front", "--out", "out", "--restart", *QUICK, "--set", "output.every=0.01"
    command(*arguments)
    before = Path("out/checkpoint.h5").read_bytes()

    def little_room():
        resource.setrlimit(resource.RLIMIT_FSIZE, (10**8, 10**8))

    output = command(
        *arguments, "--set", "time.end=400", status=1, ranks=ranks, preexec_fn=little_room
    )
    assert output.count("cannot write") == 1
    assert Path("out/checkpoint.h5").read_bytes() == before
    command(*arguments, "--set", "time.end=2")
    assert table("out/probes.csv")["t"][::3] == pytest.approx(np.linspace(0, 2, 41))


@pytest.mark.mpi
def test_only_the_first_rank_touches_the_folder():
    """The other rank works in a folder of its own, as if on a node that shares no disk."""
    script = """
import os, sys, fhn_dolfinx as fhn
from mpi4py import MPI
if MPI.COMM_WORLD.rank:
    os.chdir("elsewhere")
for end in (2.5, 5):
    fhn.run(fhn.load_case(sys.argv[1], {"time.end": end}), "out", restart=True)
"""
    Path("elsewhere").mkdir()
    python("-c", script, Path(write_case(BUSY_CASE)).resolve(), ranks=2)
    assert not contents("elsewhere")
    with pytest.warns(fhn.CaseWarning):
        run(BUSY_CASE, {"time.end": 5}, out="whole")
    assert_same_results("out", "whole", 1e-7)


@pytest.mark.mpi
@pytest.mark.slow
def test_two_runs_cannot_share_a_folder_but_plot_can_join_one():
    with started("-c", WITHOUT_FLOCK, *SLOW_RUN, "--set", "output.pictures=false") as process:
        wait_for(lambda: rows_so_far() > 1, process)
        with pytest.raises(fhn.InputError, match="another run"):
            run("front")
        drawn = fhn.plot("out")
        process.terminate()
        process.wait(30)
    assert {path.name for path in drawn} <= set(record("out")["files"])
    run("front", {"output.every": 15}, restart=True)
    assert set(fhn.plot("out")) >= set(drawn)
    assert "<td>finished" in Path("out/report.html").read_text()
    run("front", {"time.end": 1, "output": {"pictures": False}})
    assert sorted(contents()) == ["checkpoint.h5", "fields.vtkhdf", "run.json", "steps.csv"]


@pytest.fixture
def other_node(monkeypatch):
    """A holder of the lock that neither `flock` nor the table of processes shows."""
    monkeypatch.setattr(lock, "_RENEWAL_SECONDS", 0.05)
    monkeypatch.setattr(lock, "_SILENCE_SECONDS", 1.0)
    monkeypatch.setattr(fcntl, "flock", lambda *_: None)
    with monkeypatch.context() as patch:
        patch.setattr(socket, "gethostname", lambda: "another-node")
        holder = Lock(Path())
        assert holder.acquire(0)
    yield holder
    holder.release()


def test_a_lock_reaches_across_nodes(other_node):
    assert not Lock(Path()).acquire(0.1)
    other_node.release()
    assert not Path(LOCK).exists()


def test_the_lock_of_a_dead_node_is_taken_after_a_silence(other_node):
    other_node._released.set()  # its renewals stop
    time.sleep(0.1)
    ours = Lock(Path())
    assert not ours.acquire(0)
    assert ours.acquire(0.1)
    assert json.loads(Path(LOCK).read_text())["host"] == socket.gethostname()
    ours.release()


def test_of_many_that_start_at_once_one_gets_the_lock():
    locks, won = [Lock(Path()) for _ in range(8)], []
    threads = [threading.Thread(target=lambda x=x: won.append(x.acquire(0.1))) for x in locks]
    for action in (threading.Thread.start, threading.Thread.join):
        list(map(action, threads))
    assert sorted(won) == [False] * 7 + [True]
    list(map(Lock.release, locks))


@pytest.mark.slow
@pytest.mark.mpi
def test_the_cache_needs_no_lock_and_survives_a_killed_compilation(tmp_path):
    arguments = "-c", WITHOUT_FLOCK, "check", "front", "--set", "solver.petsc.pc_type=lu"
    env = {"FHN_DOLFINX_CACHE": str(tmp_path / "cache")}
    with started(*arguments, env=env) as one, started(*arguments, env=env) as other:
        assert all("is valid" in job.communicate(timeout=150)[0] for job in (one, other))
    libraries = {path: path.stat().st_ino for path in tmp_path.rglob("*.so")}
    marks = list(tmp_path.rglob("*.cached"))
    assert marks
    for path in marks:
        path.unlink()
    assert "is valid" in python(*arguments, env=env, ranks=2)
    assert libraries == {path: path.stat().st_ino for path in tmp_path.rglob("*.so")}


@pytest.mark.slow
@pytest.mark.parametrize("backend", ["kernels", "forms"])
def test_damaged_and_foreign_entries_of_the_cache_are_built_again(backend):
    case = {
        "mesh": {"box": [[0], [1]], "cells": 2},
        "fields": {"u": {"diffusion": 1, "reaction": "-u", "initial": 1}},
        "time": {"end": 1, "step": 0.01},
        "output": {"probes": [[0.5]], "pictures": False},
        "solver": {"backend": backend},
    }
    arguments = "run", write_case(case), "--out", "../out", "--overwrite", "--no-verify"
    Path("cache").mkdir()
    shutil.copy("case.toml", "cache")
    options = {"env": {"FHN_DOLFINX_CACHE": "."}, "cwd": "cache"}
    command(*arguments, **options)
    entries = sorted(Path("cache").rglob("*.so")) + sorted(Path("cache").glob("*.p[yi]*"))
    whole = [path.read_bytes() for path in entries]
    for index, (path, data) in enumerate(zip(entries, whole, strict=True)):
        zeroed = data[:100] + bytes(len(data) - 200) + data[-100:]
        path.write_bytes([whole[index - 1], data[: len(data) // 2], zeroed, b""][index % 4])
    command(*arguments, **options)
    assert table("out/probes.csv")["u"][-1] == pytest.approx(np.exp(-1), rel=1e-3)


def test_each_c_library_and_compiler_has_entries_of_its_own(monkeypatch):
    names = {cache.digest("source")}
    monkeypatch.setenv("CC", "another-cc")
    names.add(cache.digest("source"))
    monkeypatch.setattr(platform, "libc_ver", lambda: ("glibc", "2.0"))
    assert len(names | {cache.digest("source")}) == 3


def test_what_is_remembered_is_made_again_for_other_code_or_after_damage(tmp_path, monkeypatch):
    monkeypatch.setenv("FHN_DOLFINX_CACHE", str(tmp_path / "cache"))
    made = iter(range(9))

    def ask(key):
        return cache.remembered(lambda: next(made), key)

    assert [ask("a"), ask("a"), ask("b")] == [0, 0, 1]
    one, other = (tmp_path / "cache").iterdir()
    shutil.copy(one, other)
    one.write_bytes(one.read_bytes()[1:])
    assert [ask("a"), ask("b"), ask("a")] == [2, 3, 2]
    monkeypatch.setattr(cache, "_CODE", "another release")
    assert ask("a") == 4


def test_a_remembered_wave_follows_the_parameters_the_diffusion_and_every_digit():
    """Nagumo's front has the speed (1 − 2a) √(D/2)."""
    for a, diffusion in (0.1, 1), (0.3, 1), (0.3, 4), (0.1, 1):
        field = {"diffusion": diffusion, "reaction": "u*(1 - u)*(u - a)", "initial": "x < 10"}
        case = {"mesh": {"box": [[0], [100]]}, "fields": {"u": field}, "time": {"end": 50}}
        plan = fhn.Simulation(case | {"model": {"parameters": {"a": a}}})._problem.plan
        assert plan.front["speed"] == pytest.approx((1 - 2 * a) * (diffusion / 2) ** 0.5, rel=0.02)
    u = sympy.Symbol("u")
    assert len({repr(Rates((x * u,), (u,))) for x in (0.1, np.nextafter(0.1, 1))}) == 2


def test_a_missing_compiler_is_named(tmp_path, monkeypatch):
    monkeypatch.setenv("FHN_DOLFINX_CACHE", str(tmp_path))
    monkeypatch.setenv("CC", os.devnull)
    with pytest.raises(fhn.RunError, match="Install a C compiler"):
        fhn.Simulation("front")
