"""The plain solver: it is what the forms say, the kernels agree with it, and terms can be added."""

import dataclasses
import re
import shutil
from pathlib import Path

import numpy as np
import pytest
import ufl
from random_cases import distance, random_case, ranks_of
from support import HELPERS, ROOT, command, last_state, mostly_slow, python, record, run, write_case

import fhn_dolfinx as fhn
from fhn_dolfinx.kernels.compiler import Compiler
from fhn_dolfinx.solvers import block_ksp
from fhn_dolfinx.solvers.solver import LeftSide
from fhn_dolfinx.space.unknown import Kind
from fhn_dolfinx.system import building
from fhn_dolfinx.terms import diffusion, flux, mass, reaction, robin, source
from fhn_dolfinx.terms.term import Term, Treatment

pytestmark = pytest.mark.filterwarnings("ignore::fhn_dolfinx.CaseWarning")
BACKENDS = ["forms", "kernels"]
SEEDS = range(32)


@pytest.mark.parametrize("seed", mostly_slow([x for x in SEEDS if ranks_of(x) == 1], 1, 4, 13, 15))
def test_the_backends_agree_on_a_random_case(seed):
    assert distance(random_case(seed)) <= 2


@pytest.mark.mpi
@pytest.mark.slow
@pytest.mark.parametrize("ranks", [2, 3])
def test_the_backends_agree_on_several_ranks(ranks):
    python(HELPERS / "random_cases.py", *(x for x in SEEDS if ranks_of(x) == ranks), ranks=ranks)


# Its solution is a polynomial in x and t that the elements and the scheme hold exactly.
EVERY_TERM = {
    "mesh": {"box": [[0], [1]], "cells": 3},
    "space": {"degree": 2, "reaction": "quadrature"},
    "fields": {
        "u": {
            "diffusion": 0.5,
            "reaction": "-u^2",
            "source": "(1 + t)^2*(5 - x - x^2)^2 + 5 - x - x^2 + (1 + t)",
            "exact": "(1 + t)*(5 - x - x^2)",
        }
    },
    "boundary": [
        {"where": "x < 0.1", "flux": {"u": "0.5*(1 + t)"}},
        {"where": "x > 0.9", "robin": {"u": 1}},
    ],
    "time": {"end": 0.5, "step": 0.02, "method": "bdf", "order": 2},
    "solver": {"backend": "forms", "tolerance": 1e-10},
}


def test_the_plain_solver_needs_none_of_our_c(monkeypatch):
    monkeypatch.setattr("fhn_dolfinx.planning.planner.features_of", lambda *_: [])
    monkeypatch.delattr(Compiler, "kernel")
    assert run(EVERY_TERM).errors["u"] < 1e-8


@pytest.mark.parametrize(
    "kind",
    [mass.Mass, diffusion.Diffusion, robin.Robin, flux.Flux, source.Source, reaction.Reaction],
)
def test_an_altered_form_spoils_the_plain_solvers_answer(kind, monkeypatch):
    form = kind.form
    monkeypatch.setattr(kind, "form", lambda term, *x: term.context.constant(1.01) * form(term, *x))
    assert run(EVERY_TERM).errors["u"] > 1e-4


@pytest.mark.parametrize(
    ("case", "changes", "backend"),
    [
        *((f"example{n}", {"mesh.cells": 2, "time.end": 0.1}, "forms") for n in (1, 2, 3)),
        ("front", {}, "kernels"),
        ("front", {"time.method": "leapfrog", "time.step": 1e-3}, "forms"),
        ("front", {"solver.petsc.ksp_type": "bcgs"}, "forms"),
        ("front", {"solver.petsc.ksp_converged_reason": True}, "kernels"),
    ],
)
def test_the_default_backend(case, changes, backend):
    run(case, {"time.end": 0.1} | changes)
    assert record("out")["solver"]["backend"] == backend


@pytest.mark.parametrize("time", [{"time.intervals": 20}, {"time.tolerance": 1e-4}])
def test_multigrid_follows_a_changing_step(time, monkeypatch):
    changes = {"mesh.cells": 16, "solver.tolerance": 1e-8, **time}
    direct = last_state("example1", changes)["u"].x.array
    monkeypatch.setitem(block_ksp.DIRECT_LIMIT, 2, 0)
    assert last_state("example1", changes)["u"].x.array == pytest.approx(direct, abs=1e-7)


def test_the_guides_term_drifts_a_wave_with_either_backend():
    """The guide's file and its line go into a copy of the package."""
    guide = (ROOT / "docs/architecture.md").read_text(encoding="utf-8").split("### A term")[1]
    (path, text), (schema, line) = re.findall(
        r"```python\n# (\S+\.py)[^\n]*\n(.*?)```", guide, re.S
    )[:2]
    assert text.count("\n") <= 30 and line.count("\n") == 1
    shutil.copytree(ROOT / "fhn_dolfinx", "fhn_dolfinx", ignore=shutil.ignore_patterns("__pyc*"))
    Path(path).write_text(text, encoding="utf-8")
    table = "class FieldTable(Table):\n"
    keys = Path(schema).read_text(encoding="utf-8").replace(table, f"{table}    {line}")
    Path(schema).write_text(keys, encoding="utf-8")
    exact = "exp(-t - 0.4*pi^2*t)*sin(2*pi*(x - 3*t))"
    case = {
        "mesh": {"box": [[0], [1]], "cells": 8, "periodic": ["x"]},
        "fields": {"u": {"diffusion": 0.1, "reaction": "-u", "drift": 3, "exact": exact}},
        "time": {"end": 0.25, "tolerance": 1e-6},
        "output": {"pictures": False},
    }
    for backend in BACKENDS:
        command("run", write_case(case), "--out", backend, f"--set=solver.backend={backend}")
        assert record(backend)["errors"]["u"] < 1e-4


def with_term(monkeypatch, treatment, form, *fields):
    """A term that has a form alone."""
    body = {"treatment": treatment, "form": lambda term, field, w, z: form(term.context, w, z)}
    kind, others = type("Added", (Term,), body), building.all_terms
    monkeypatch.setattr(building, "all_terms", lambda x: [*others(x), kind(x, *fields)])


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("treatment", [Treatment.NEWTON, Treatment.EXPLICIT])
def test_a_term_may_depend_on_the_state(treatment, backend, monkeypatch):
    """div(0.01 u grad u) beside a reaction at the nodes, for u = exp(t) (2 + cos πx)."""

    def form(context, w, z):
        return -0.01 * w["u"] * ufl.dot(ufl.grad(w["u"]), ufl.grad(z)) * context.dx

    with_term(monkeypatch, treatment, form, "u")
    rest = "0.01*exp(2*t)*pi^2*((2 + cos(pi*x))*cos(pi*x) - sin(pi*x)^2)"
    case = {
        "mesh": {"box": [[0], [1]], "cells": 4},
        "space": {"degree": 5},
        "fields": {"u": {"reaction": "u", "source": rest, "exact": "exp(t)*(2 + cos(pi*x))"}},
        "time": {"end": 0.2, "tolerance": 1e-6},
        "solver": {"backend": backend},
    }
    assert run(case).errors["u"] < 1e-5


@pytest.mark.parametrize("backend", BACKENDS)
def test_a_linear_term_may_join_two_fields(backend, monkeypatch):
    """v_t = u_xx, where u = exp(−π²t) cos πx diffuses."""

    def form(context, w, z):
        return -ufl.dot(ufl.grad(w["u"]), ufl.grad(z)) * context.dx

    with_term(monkeypatch, Treatment.LINEAR, form, "v")
    decaying = {"reaction": 0, "exact": "exp(-pi^2*t)*cos(pi*x)"}
    case = {
        "mesh": {"box": [[0], [1]], "cells": 4},
        "space": {"degree": 5},
        "fields": {"u": decaying | {"diffusion": 1}, "v": decaying},
        "time": {"end": 0.2, "tolerance": 1e-6},
        "solver": {"backend": backend},
    }
    assert max(run(case).errors.values()) < 1e-5


@pytest.mark.parametrize("backend", BACKENDS)
def test_a_linear_term_may_read_a_field_that_has_no_term(backend, monkeypatch):
    with_term(monkeypatch, Treatment.LINEAR, lambda context, w, z: w["v"] * z * context.dx, "u")
    fields = {
        "u": {"reaction": 0, "exact": "-exp(-t)"},
        "v": {"reaction": "-v", "exact": "exp(-t)"},
    }
    case = {"mesh": {"box": [[0], [1]], "cells": 4}, "space": {"degree": 5}, "fields": fields}
    assert max(run(case | {"time": {"end": 1}}, {"solver.backend": backend}).errors.values()) < 1e-3


def test_the_block_system_takes_an_algebraic_unknown():
    """0 = v_xx − v + u, so that the correction cos πx of u brings one of cos πx/(1 + π²) in v."""
    case = {
        "mesh": {"box": [[0], [1]], "cells": 6},
        "space": {"degree": 6},
        "fields": {"u": {"diffusion": 1, "reaction": 0}, "v": {"diffusion": 1, "reaction": 0}},
        "time": {"end": 1},
    }
    system = fhn.Simulation(case)._problem.system
    u, v = system.unknowns

    class Exchange(Term):
        treatment = Treatment.LINEAR

        def form(self, field, w, z):
            return (w["u"] - w["v"]) * z * self.context.dx

    terms = [x for x in system.terms if not (isinstance(x, mass.Mass) and x.fields == ("v",))]
    unknowns = [u, dataclasses.replace(v, kind=Kind.ALGEBRAIC)]
    solver = system.backend.solver(unknowns, [*terms, Exchange(system.context, "v")], {})
    mode, c = np.cos(np.pi * system.space.coordinates[:, 0]), 0.1
    solver.multiply(
        {0: (1 + c * np.pi**2) * mode, 1: mode}, 0, system.vector(), rhs := system.vector()
    )
    solver.solve(LeftSide(c), rhs, found := system.vector(), 1e-12)
    assert found == pytest.approx(np.outer([1, 1 / (1 + np.pi**2)], mode), abs=1e-7)
