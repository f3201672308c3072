"""Every fast path against the part of the plain solver that it stands in for."""

import dolfinx
import meshio
import numpy as np
import pytest
import sympy
from support import MESHES, last_state, mostly_slow, run

import fhn_dolfinx as fhn
from fhn_dolfinx.kernels import compiler
from fhn_dolfinx.kernels.neighbourhoods import Neighbourhoods
from fhn_dolfinx.model.kinetics import Corrector
from fhn_dolfinx.model.node_equations import MILD_DECAY
from fhn_dolfinx.solvers.solver import LeftSide
from fhn_dolfinx.space.norms import JumpAllowance

pytestmark = pytest.mark.filterwarnings("ignore:the mesh is too coarse")
BACKENDS = ("forms", "kernels")


def box(shape, dimension):
    return {"box": [[0] * dimension, [1, 0.7, 1.3][:dimension]], "cells": 3, "cell_type": shape}


def warped(kind):
    """Cells whose Jacobian varies, and branching lines in space."""
    points = np.array(
        [[x, y, z] for z in (0, 1) for x, y in ((0, 0), (1, 0), (1, 1), (0, 1))], float
    )
    points += np.random.default_rng(1).uniform(-0.2, 0.2, points.shape)
    cells = {"hexahedron": [range(8)], "quad": [range(4)], "line": [(0, 1), (1, 2), (1, 5)]}[kind]
    meshio.write_points_cells("warped.vtu", points, [(kind, np.array(cells))])
    return {"file": "warped.vtu", "refine": 1}


VERTEX_RULE = {"degree": 1, "collocation": "lobatto"}
SETTINGS = {
    "interval-8": lambda: (box("interval", 1), {"degree": 8}),
    "triangle-1": lambda: (box("triangle", 2), {"degree": 1}),
    "tetrahedron-1": lambda: ({"file": MESHES / "cube.msh"}, {"degree": 1}),
    "vertex-rule-2d": lambda: ({"file": MESHES / "square.msh"}, VERTEX_RULE),
    "vertex-rule-3d": lambda: ({"file": MESHES / "cube.msh"}, VERTEX_RULE),
    "vertex-rule-curved": lambda: ({"file": MESHES / "disk_with_hole.msh"}, VERTEX_RULE),
    "triangle-8": lambda: (box("triangle", 2), {"degree": 8}),
    "tetrahedron-3": lambda: ({"file": MESHES / "cube.msh"}, {"degree": 3}),
    "curved": lambda: ({"file": MESHES / "disk_with_hole.msh"}, {"degree": 3}),
    "surface": lambda: ({"file": MESHES / "sphere.msh"}, {"degree": 2}),
    "lines": lambda: (warped("line"), {"degree": 3}),
    "quadrilateral": lambda: (warped("quad"), {"degree": 3, "quadrature_degree": 9}),
    "hexahedron": lambda: (warped("hexahedron"), {"degree": 2}),
    "lobatto-2d": lambda: (box("quadrilateral", 2), {"degree": 5, "collocation": "lobatto"}),
    "lobatto-3d": lambda: (warped("hexahedron"), {"degree": 3, "collocation": "lobatto"}),
}


def systems(case, changes=None):
    """The plain one, and the one with kernels."""
    cases = (fhn.load_case(case, {"solver.backend": x, **(changes or {})}) for x in BACKENDS)
    return [fhn.Simulation(own)._problem.system for own in cases]


def product(system, massed, c, diffused):
    system.solver.multiply(massed, c, diffused, out := system.vector())
    return out


def reaction(system, state, t=0.3):
    return system.residual(0 * state, 0.0, state, [(1.0, t, state)], []).copy()


def assert_close(fast, plain, tolerance=1e-12):
    assert np.abs(fast - plain).max() <= tolerance * np.abs(plain).max()


def random_states(system, *counts):
    return np.random.default_rng(0).uniform(0.1, 1, (*counts, *system.vector().shape))


@pytest.mark.parametrize("name", mostly_slow(SETTINGS, "triangle-1", "quadrilateral", "surface"))
def test_kernels_equal_the_forms(name):
    mesh, space = SETTINGS[name]()
    case = {
        "mesh": mesh | {"fibres": [1, "x", 0.5]},
        "space": {"collocation": "gauss", "reaction": "quadrature"} | space,
        "model": {"parameters": {"theta3": "0.1 + x/10"}},
        "fields": {
            "u": {"diffusion": {"along": "2 + y", "across": 0.5}, "source": "sin(x - t)*exp(y)"},
            "v": {"diffusion": 0.3, "reaction": "where(u < 0.5, tanh(v), -abs(u - v))*exp(-t*u)"},
        },
        "region": [{"where": "x > 0.5", "parameters": {"theta3": 0.3}}],
        "time": {"end": 1, "step": 0.1},
    }
    both = systems(case)
    state, results = random_states(both[0]), []
    for system in both:
        system.loads.add_sources(source := system.vector(), 1.0, 0.3)
        mass, stiffness = product(system, state, 0.0, state), product(system, 0 * state, 1.0, state)
        results.append([source[0], *reaction(system, state), *mass, *stiffness])
    for plain, fast in zip(*results, strict=True):
        assert_close(fast, plain)


@pytest.mark.parametrize("name", ["curved", "lobatto-3d"])
@pytest.mark.parametrize("target", compiler._TARGETS[1:], ids=lambda t: f"{t.lanes} lanes")
@pytest.mark.slow
def test_kernels_for_older_processors_equal_the_forms(target, name, monkeypatch):
    if target.lanes >= compiler.TARGET.lanes:
        pytest.skip("this processor is not newer")
    monkeypatch.setattr(compiler, "TARGET", target)
    test_kernels_equal_the_forms(name)


@pytest.mark.parametrize(
    ("kinetics", "name"), [("fitzhugh-nagumo", "curved"), ("aliev-panfilov", "lobatto-2d")]
)
@pytest.mark.slow
def test_a_field_without_a_mass_has_the_rate_that_quadrature_gives(kinetics, name):
    """Its rate is affine, or the points are the nodes. With implicit reaction, it has a mass."""
    mesh, space = SETTINGS[name]()
    case = {"mesh": mesh, "space": space, "model": {"kinetics": kinetics}, "time": {"end": 1}}
    case["fields"] = {"u": {"diffusion": 1}}
    integrated, _ = systems(case, {"time.reaction": "implicit"})
    for system in systems(case, {"space.reaction": "quadrature"}):
        assert [unknown.in_block for unknown in system.unknowns] == [True, False]
        rates = reaction(system, state := random_states(system))
        assert_close(product(integrated, rates, 0.0, rates)[1], reaction(integrated, state)[1])


@pytest.mark.parametrize("name", ["curved", "tetrahedron-3", "quadrilateral"])
def test_nodal_reaction_is_the_load_of_the_interpolated_rate(name):
    mesh, space = SETTINGS[name]()
    case = {
        "mesh": mesh,
        "space": space | {"reaction": "nodal"},
        "fields": {
            "u": {"diffusion": 1, "reaction": "u^2*v", "initial": 0},
            "v": {"reaction": "exp(u*v)", "initial": 0},
            "w": {"reaction": "x*u^2", "initial": 0},
        },
        "time": {"end": 1},
    }
    plain, fast = systems(case)
    u, v, _ = state = random_states(plain)
    for load in (reaction(plain, state), reaction(fast, state)):
        assert_close(load[0], product(plain, state * u * v, 0.0, state)[0])
        assert_close(load[1], np.exp(u * v))  # it needs no solve
        assert_close(load[2], plain.space.coordinates[:, 0] * u * u)


@pytest.mark.parametrize(("length", "size"), [(1e-15, 1e-40), (1e15, 1e40)])
def test_single_precision_takes_any_units(length, size):
    exact = f"{size}*exp(-t)*cos(pi*x/{length})"
    case = {
        "mesh": {"box": [[0] * 3, [length] * 3], "cells": [6, 1, 1]},
        "fields": {"u": {"diffusion": (length / np.pi) ** 2, "reaction": 0, "exact": exact}},
        "time": {"end": 0.1, "step": 0.005, "method": "bdf", "order": 3},
        "solver": {"tolerance": 1e-3},
    }
    peak = last_state(case)["u"].x.array.max()
    assert peak / size == pytest.approx(np.exp(-0.1), rel=1e-5)


@pytest.mark.parametrize("count", range(7))
def test_compiled_norms_equal_numpy(count):
    both = [system.norms.restricted(37) for system in systems("front")]
    random = np.random.default_rng(0)
    (state, last, kinks, *levels), weights = (
        random.normal(size=(9, 3, 37)),
        random.normal(size=count),
    )
    state[1], state[2, 5] = -np.abs(state[1]), np.nan
    allowance = JumpAllowance(np.abs(kinks), 2, 0.1)
    sums = [weights, weights[:-1], weights[:-2]][: count + 1]
    plain, fast = (
        [
            *norms.extents(state[:2], last[:2]),
            *norms.distances(sums, levels, state),
            *norms.allowed_distances(weights, levels, state, allowance),
        ]
        for norms in both
    )
    assert np.concatenate(fast) == pytest.approx(np.concatenate(plain), rel=1e-12)
    gaps = np.abs(state - np.tensordot(weights, np.array(levels)[:count], 1))
    assert plain[3] == pytest.approx([*gaps.max(axis=1)[:2], np.inf])


def test_newtons_step_without_a_matrix_equals_the_assembled_one():
    changes = {"mesh.cells": 3, "time.reaction": "implicit"}
    changes["boundary"] = [{"robin": {"u": 2}}, {"where": "x < 1e-9", "value": {"v": 0}}]
    both, solutions = systems("example1", changes), []
    state, rhs = random_states(both[0], 2)
    for system in both:
        matrix = LeftSide(0.1, {}, 0.3, state, np.array([3.0, 0.2]))
        reached = system.solver.solve(matrix, rhs, out := system.vector(), 1e-12)
        assert 0 < reached.reduction <= 1e-12
        solutions.append(out)
    assert_close(*solutions, tolerance=1e-9)


@pytest.mark.parametrize("name", ["lobatto-3d", "vertex-rule-2d", "vertex-rule-3d"])
def test_lobatto_mass_is_diagonal(name):
    mesh, space = SETTINGS[name]()
    case = {"mesh": mesh, "space": space, "fields": {"u": {"diffusion": 1}}, "time": {"end": 1}}
    plain, _ = systems(case)
    state = random_states(plain)
    assert_close(product(plain, state, 0.0, state), state * product(plain, state**0, 0.0, state))


@pytest.mark.parametrize("backend", BACKENDS)
def test_a_stiff_reaction_runs_with_implicit_steps(backend):
    case = {
        "mesh": {"box": [[0, 0], [1, 1]], "cells": 8},
        "fields": {"u": {"diffusion": 1e-4, "initial": 1, "reaction": "10^(8*x)*(1 + t - u) + 1"}},
        "time": {"end": 1, "step": 0.25, "method": "bdf", "reaction": "implicit"},
    }
    assert last_state(case, {"solver.backend": backend})["u"].x.array == pytest.approx(2, abs=1e-4)


def test_resting_tissue_assembles_no_matrix(monkeypatch):
    monkeypatch.delattr("fhn_dolfinx.solvers.assembled.assemble_matrix")
    case = {"mesh": box("triangle", 2), "fields": {"u": {"diffusion": 1}}, "time": {"end": 1000}}
    assert not last_state(case)["u"].x.array.any()


def test_explicit_steps_assemble_and_create_nothing(monkeypatch):
    changes = {
        "mesh.cells": 4,
        "time.step": 0.1,
        "solver.backend": "kernels",
        "boundary": [{"robin": {"u": 1}, "flux": {"u": 1}}],
    }
    steps = fhn.Simulation(fhn.load_case("example1", changes))._problem.steps()
    next(steps), next(steps)

    def refuse(*arguments, **options):
        raise AssertionError("called inside the time loop")

    for name in ("form", "assemble_vector", "functionspace", "Function", "Constant"):
        monkeypatch.setattr(dolfinx.fem, name, refuse)
    monkeypatch.setattr("fhn_dolfinx.solvers.ksp.Ksp.__init__", refuse)
    monkeypatch.setattr(sympy, "diff", refuse)
    assert len(list(steps)) == 8


@pytest.mark.parametrize("name", ["curved", "lobatto-2d"])
def test_the_diagonal_corrector_solves_its_equations(name):
    """M (w − p − gap) = c (M (f(e) − σ (w − e)) − K w), with M and K from the forms."""
    mesh, space = SETTINGS[name]()
    fields = {"u": {"diffusion": 0.1, "reaction": "v - 40*u^3"}, "v": {"reaction": "u - 9*u*v"}}
    case = {"mesh": mesh, "space": space, "fields": fields, "time": {"end": 1}}
    changes = {"solver.tolerance": 1e-13, "time.reaction": "diagonal"}
    both = systems(case, changes)
    e, p, gap = random_states(both[0], 3)
    c, (u, v) = 0.05, e
    decay = np.array([np.maximum(120 * u**2 - MILD_DECAY[5] / c, 0), 9 * u])
    for system in both:
        system.correct(Corrector(c, 0.0, [gap, e, p], np.eye(3)), w := system.vector())
        rest = w - p - gap - c * (np.array([v - 40 * u**3, u - 9 * u * v]) - decay * (w - e))
        assert product(both[0], rest, c, w)[0] == pytest.approx(0, abs=1e-11)
        assert rest[1] == pytest.approx(0, abs=1e-13)


def test_compiled_jumps_equal_numpy():
    """Some nodes cross both thresholds in one step."""
    fields = {"u": {"reaction": "(u > 0.4) - 2*(u > 0.6) - v"}, "v": {"reaction": "u*(t > 0.27)"}}
    case = {"mesh": box("interval", 1) | {"cells": 30}, "fields": fields, "time": {"end": 1}}
    results = []
    for system in systems(case, {"fields.u.initial": 0, "fields.v.initial": 0}):
        kinetics, (previous, *levels) = system.kinetics, random_states(system, 4)
        kinetics.last_evaluated_at(previous)
        kinetics.correct(Corrector(0.05, 0.3, levels, np.eye(3), 3, 0.1), state := system.vector())
        results.append([state, kinetics.jumps.kinks, np.array(kinetics.jumped)])
    for plain, fast in zip(*results, strict=True):
        assert_close(fast, plain)


@pytest.mark.parametrize("name", ["tetrahedron-1", "surface", "tetrahedron-3", "lobatto-2d"])
@pytest.mark.parametrize(("largest_scale", "rtol"), [(1, 1e-12), (8, 1e-4)])
def test_the_fused_solver_solves_the_forms_on_all_nodes_and_in_a_window(name, largest_scale, rtol):
    mesh, space = SETTINGS[name]()
    case = {"mesh": mesh, "space": space, "fields": {"u": {"diffusion": 1}}, "time": {"end": 1}}
    plain, fast = systems(case)
    space, c, true = fast.space, 0.3 / fast.diffusion_rates[0], random_states(fast)
    neighbourhoods = Neighbourhoods(fast.backend.batches, np.ones(space.domain.owned_cells))
    scale = 1 + (largest_scale - 1) * np.sin(space.coordinates[:, 0]) ** 2
    for window in (None, neighbourhoods.window(np.arange(space.domain.owned_cells * 2 // 3))):
        nodes, rim = (window.nodes, window.rim) if window else (np.arange(space.size), [])
        x = np.where(np.isin(np.arange(space.size), np.delete(nodes, rim)), true, 0)
        load, found = product(plain, scale * x, c, x)[0, nodes], np.zeros(len(nodes))
        solver = fast.solver.restricted(window, rim)
        reached = solver.solve(LeftSide(c, {0: scale[nodes]}), {0: load}, {0: found}, rtol)
        assert 0 < reached.reduction <= rtol
        assert found == pytest.approx(x[0, nodes], abs=300 * rtol)


def test_a_decay_that_jumps_between_nodes_needs_no_matrix(monkeypatch):
    mesh, space = SETTINGS["tetrahedron-3"]()
    case = {"mesh": mesh, "space": space, "fields": {"u": {"diffusion": 1}}, "time": {"end": 1}}
    plain, fast = systems(case)
    monkeypatch.delattr("fhn_dolfinx.solvers.assembled.assemble_matrix")
    c, (true, draws) = 0.01 / fast.diffusion_rates[0], random_states(fast, 2)
    scale = np.where(draws[0] > 0.5, 30.0, 1.0)
    load, found = product(plain, scale * true, c, true), fast.vector()
    fast.solver.solve(LeftSide(c, {0: scale}), load, found, 1e-8)
    assert found[0] == pytest.approx(true[0], abs=1e-4)


def test_the_vertex_rule_has_second_order_with_a_robin_condition():
    k = 1.3065423741888063  # k tan(k/2) = 1
    exact = f"exp(-2*{k}^2*t)*cos({k}*(x - 0.5))*cos({k}*(y - 0.5))"
    case = {
        "mesh": {"box": [[0, 0], [1, 1]], "cell_type": "triangle"},
        "space": {"collocation": "lobatto"},
        "fields": {"u": {"diffusion": 1, "reaction": 0, "exact": exact}},
        "boundary": [{"robin": {"u": 1}}],
        "time": {"end": 0.1, "step": 0.005, "method": "bdf", "order": 3},
    }
    coarse, fine = (run(case, {"mesh.cells": n}).errors["u"] for n in (12, 24))
    assert np.log2(coarse / fine) == pytest.approx(2, abs=0.2)


def test_a_state_has_the_numbering_that_a_script_gets_from_dolfinx():
    case = {"mesh": box("triangle", 2), "fields": {"u": {"initial": "x + 3*y"}}, "time": {"end": 1}}
    simulation = fhn.Simulation(case)
    own = dolfinx.fem.functionspace(simulation.mesh, simulation.function_space.ufl_element())
    expected = own.tabulate_dof_coordinates() @ [1, 3, 0]
    assert next(iter(simulation))["u"].x.array == pytest.approx(expected)
