"""Every fast path against the UFL form that defines it."""

import dolfinx
import meshio
import numpy as np
import pytest
import sympy
from support import MESHES, last_state, mostly_slow, run

import fhn_dolfinx as fhn
from fhn_dolfinx.kernels import compiler
from fhn_dolfinx.kernels.neighbourhoods import Neighbourhoods
from fhn_dolfinx.kernels.vectors import Combiner, Pardon
from fhn_dolfinx.solvers.field_solver import DIRECT_LIMIT
from fhn_dolfinx.solvers.fused import FusedSolver
from fhn_dolfinx.space.assembly import assemble_matrix
from fhn_dolfinx.system.nodal import MILD_DECAY

pytestmark = pytest.mark.filterwarnings("ignore:the mesh is too coarse")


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


def vector_of(system, form):
    return dolfinx.fem.assemble_vector(system.space.compiled(form)).array


def product(system, form, x):
    matrix = assemble_matrix(system.space, form)
    source, target = matrix.createVecs()
    source.array[:] = x
    matrix.mult(source, target)
    return target.array.copy()


def assert_close(fast, defined):
    assert np.abs(fast - defined).max() <= 1e-12 * np.abs(defined).max()


def random_state(system):
    state = np.random.default_rng(0).uniform(0.1, 1, system.vector().shape)
    for function, values in zip(system.weak_form.state.values(), state, strict=True):
        function.x.array[:] = values
    system.weak_form.time.value = 0.3
    return state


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
    simulation = fhn.Simulation(case)
    system, equations = simulation._problem.system, simulation._problem.tissue.equations
    forms, state = system.weak_form, random_state(system)
    reaction, source = system.vector(), system.vector()
    system.reaction.add(reaction, 1.0, state, 0.3)
    system.sources.add(source, 1.0, 0.3)
    assert_close(source[0], vector_of(system, forms.load(equations.source["u"].expression)))
    for row, field in enumerate("uv"):
        assert_close(
            reaction[row], vector_of(system, forms.load(equations.reaction[field].expression))
        )
        assert_close(
            system.linear_load(state, 0.0, state)[row], product(system, forms.mass(), state[row])
        )
        stiff = product(system, forms.stiffness(field), state[row])
        assert_close(system.linear_load(0 * state, -1.0, state)[row], stiff)
        cells, rough = system.operator(system.fields[row]).cells, np.empty_like(stiff)
        c = cells.longest_rough(1e-5)
        cells.apply_roughly(c, state[row], rough)
        exact = product(system, forms.mass(), state[row]) + c * stiff
        assert np.abs(rough - exact).max() <= 1e-5 * np.abs(exact).max()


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
def test_pointwise_reaction_equals_its_projection(kinetics, name):
    mesh, space = SETTINGS[name]()
    case = {"mesh": mesh, "space": space, "model": {"kinetics": kinetics}, "time": {"end": 1}}
    simulation = fhn.Simulation(case | {"fields": {"u": {"diffusion": 1}}})
    system, rate = (
        simulation._problem.system,
        simulation._problem.tissue.equations.reaction["v"].expression,
    )
    assert [field.has_mass for field in system.fields] == [True, False]
    load = system.vector()
    system.reaction.add(load, 1.0, random_state(system), 0.0)
    projected = product(system, system.weak_form.mass(), load[1])
    assert_close(projected, vector_of(system, system.weak_form.load(rate)))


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
    system = fhn.Simulation(case)._problem.system
    load, (u, v, _) = system.vector(), (state := random_state(system))
    system.reaction.add(load, 1.0, state, 0.0)
    assert_close(load[0], product(system, system.weak_form.mass(), u * u * v))
    assert_close(load[1], np.exp(u * v))  # it needs no solve
    assert_close(load[2], system.space.coordinates[:, 0] * u * u)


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
def test_sums_of_levels_equal_numpy(count):
    space, random = fhn.Simulation("front")._problem.space, np.random.default_rng(0)
    combiner = Combiner(compiler.Compiler(space.comm, space.clock), space.comm, owned=37)
    levels, weights, slots = (
        random.normal(size=(6, 3, 37)),
        random.normal(size=count),
        [4, 5, 0, 1, 2, 3],
    )
    state, total = random.normal(size=(3, 37)), np.tensordot(weights, levels[slots[:count]], 1)
    state[2, 5] = np.nan
    expected = [*np.abs(state - total).max(axis=1)[:2], np.inf]
    assert combiner.distances(weights, slots, levels, state).largest == pytest.approx(
        expected, rel=1e-12
    )
    if count:
        combiner(weights[None], slots, levels, state)
        assert_close(state, total)


def test_block_operator_equals_the_assembled_one():
    changes = {"mesh.cells": 3, "time.reaction": "implicit", "boundary": [{"robin": {"u": 2}}]}
    simulation = fhn.Simulation(fhn.load_case("example1", changes))
    system = simulation._problem.system
    linearisation = 0.01, random_state(system), 0.3, np.array([3.0, 0.2])
    blocks = system.assembled_blocks()
    blocks.linearise(*linearisation)
    results = []
    for matrix in (system.blocks.prepare(*linearisation).ksp.getOperators()[0], blocks.matrix):
        x, y = matrix.createVecs()
        x.array[:] = np.cos(np.arange(x.size))
        matrix.mult(x, y)
        results.append(y.array.copy())
    assert_close(results[0], system.operator(system.fields[0]).cells.unit * results[1])


@pytest.mark.parametrize("name", ["lobatto-3d", "vertex-rule-2d", "vertex-rule-3d"])
def test_lobatto_mass_is_diagonal(name):
    mesh, space = SETTINGS[name]()
    case = {"mesh": mesh, "space": space, "fields": {"u": {"diffusion": 1}}, "time": {"end": 1}}
    system = fhn.Simulation(case)._problem.system
    assert (
        assemble_matrix(system.space, system.weak_form.mass()).getInfo()["nz_used"]
        == system.space.size
    )


@pytest.mark.parametrize("reaction", ["explicit", "implicit"])
@pytest.mark.parametrize(
    "options",
    [
        {"ksp_type": "preonly", "pc_type": "lu"},
        {"ksp_type": "gmres", "pc_type": "gamg", "ksp_rtol": 1e-10},
        {"ksp_rtol": 1e-11},
    ],
)
def test_petsc_options_give_the_same_result(options, reaction):
    changes = {"mesh.cells": 6, "time.end": 4, "time.reaction": reaction}
    changes["boundary"] = [{"where": "x < 1e-9", "value": {"u": "exp(-t)"}}]
    default, chosen = (last_state("spiral", changes | {"solver.petsc": o}) for o in ({}, options))
    assert default["u"].x.array == pytest.approx(chosen["u"].x.array, abs=1e-6)


@pytest.mark.parametrize("time", [{"time.intervals": 8}, {"time.tolerance": 1e-4}])
@pytest.mark.parametrize("options", [{}, {"ksp_type": "cg", "pc_type": "gamg"}])
def test_multigrid_follows_a_changing_step(time, options, monkeypatch):
    changes = {"mesh.cells": 16, "solver.tolerance": 1e-8, **time}
    direct = last_state("example1", changes)
    monkeypatch.setitem(DIRECT_LIMIT, 2, 0)
    iterated = last_state("example1", changes | {"solver.petsc": options})
    assert iterated["u"].x.array == pytest.approx(direct["u"].x.array, abs=1e-7)


def test_a_stiff_reaction_runs_with_implicit_steps():
    case = {
        "mesh": {"box": [[0, 0], [1, 1]], "cells": 8},
        "fields": {"u": {"diffusion": 1e-4, "initial": 1, "reaction": "10^(8*x)*(1 + t - u) + 1"}},
        "time": {"end": 1, "step": 0.25, "method": "bdf", "reaction": "implicit"},
    }
    assert last_state(case)["u"].x.array == pytest.approx(2, abs=1e-4)


def test_resting_tissue_assembles_no_matrix(monkeypatch):
    monkeypatch.delattr("fhn_dolfinx.solvers.field_solver.assemble_matrix")
    case = {"mesh": box("triangle", 2), "fields": {"u": {"diffusion": 1}}, "time": {"end": 1000}}
    assert not last_state(case)["u"].x.array.any()


def test_explicit_steps_assemble_and_create_nothing(monkeypatch):
    changes = {
        "mesh.cells": 4,
        "time.step": 0.1,
        "boundary": [{"robin": {"u": 1}, "flux": {"u": 1}}],
    }
    steps = fhn.Simulation(fhn.load_case("example1", changes))._problem.steps()
    next(steps)

    def refuse(*arguments, **options):
        raise AssertionError("called inside the time loop")

    for name in ("form", "assemble_vector", "functionspace", "Function", "Constant"):
        monkeypatch.setattr(dolfinx.fem, name, refuse)
    monkeypatch.setattr("fhn_dolfinx.solvers.krylov.Krylov.__init__", refuse)
    monkeypatch.setattr(sympy, "diff", refuse)
    assert len(list(steps)) == 9


@pytest.mark.parametrize("name", ["curved", "lobatto-2d"])
def test_the_diagonal_corrector_solves_its_equations(name):
    """M (w − p − gap) = c (M (f(e) − σ (w − e)) − K w), with M and K from the forms."""
    mesh, space = SETTINGS[name]()
    fields = {"u": {"diffusion": 0.1, "reaction": "v - 40*u^3"}, "v": {"reaction": "u - 9*u*v"}}
    case = {"mesh": mesh, "space": space, "fields": fields, "time": {"end": 1}}
    changes = {"solver.tolerance": 1e-13, "time.reaction": "diagonal"}
    system = fhn.Simulation(fhn.load_case(case, changes))._problem.system
    e, p, gap = np.random.default_rng(0).uniform(0.1, 1, (3, *system.vector().shape))
    c, w, (u, v) = 0.05, p.copy(), e
    system.correct(c, 0.0, gap.copy(), e, w)
    decay = np.array([np.maximum(120 * u**2 - MILD_DECAY[5] / c, 0), 9 * u])
    rest = w - p - gap - c * (np.array([v - 40 * u**3, u - 9 * u * v]) - decay * (w - e))
    massed = product(system, system.weak_form.mass(), rest[0])
    assert massed == pytest.approx(
        -c * product(system, system.weak_form.stiffness("u"), w[0]), abs=1e-11
    )
    assert rest[1] == pytest.approx(0, abs=1e-13)


def test_extents_and_pardoned_distances_equal_numpy():
    space, random = fhn.Simulation("front")._problem.space, np.random.default_rng(0)
    combiner, (state, last, kinks) = (
        Combiner(compiler.Compiler(space.comm, space.clock), space.comm, 37),
        random.normal(size=(3, 2, 37)),
    )
    state[1] = -np.abs(state[1])
    change, kinks = np.abs(state - last), np.abs(kinks)
    expected = state.min(axis=1), state.max(axis=1), change.max(axis=1)
    assert np.array_equal(combiner.extents(state, last), expected)
    counted = np.maximum(change - 2 * kinks, 0.1 * change)
    distances = combiner.distances([1.0], [0], last[None], state, Pardon(kinks, 2, 0.1))
    assert_close(
        np.array(distances), [counted.max(axis=1), (counted**2).sum(axis=1) / counted.sum(axis=1)]
    )


@pytest.mark.parametrize("name", ["tetrahedron-1", "surface", "tetrahedron-3", "lobatto-2d"])
@pytest.mark.parametrize("most_damping", [1, 8])
def test_the_fused_solver_solves_the_forms_on_all_nodes_and_in_a_window(name, most_damping):
    mesh, space = SETTINGS[name]()
    case = {"mesh": mesh, "space": space, "fields": {"u": {"diffusion": 1}}, "time": {"end": 1}}
    system = fhn.Simulation(case)._problem.system
    space, operator = system.space, system.fields[0].solver.operator.cells
    neighbourhoods = Neighbourhoods(space, np.ones(space.domain.owned_cells))
    half = neighbourhoods.window(np.arange(space.domain.owned_cells * 2 // 3))
    c, true = 0.3 / operator.rate, random_state(system)[0]
    damping = 1 + (most_damping - 1) * np.sin(space.coordinates[:, 0]) ** 2
    for window in (None, half):
        nodes = window.nodes if window else np.arange(space.size)
        free = np.delete(np.arange(len(nodes)), window.rim if window else [])
        x = np.where(np.isin(np.arange(space.size), nodes[free]), true, 0)
        load = product(system, system.weak_form.mass(), damping * x)
        load += c * product(system, system.weak_form.stiffness("u"), x)
        own, applied = operator.restricted(window) if window else operator, np.zeros(len(nodes))
        own.apply((damping * x)[nodes], c, x[nodes], applied)
        assert_close(applied[free], load[nodes][free])
        solver = FusedSolver(own, window or space)
        found = solver.solve(c, load[nodes], damping[nodes], 1e-5, 200)
        assert found == pytest.approx(x[nodes], abs=2e-3)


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
