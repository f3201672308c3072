"""Patchy cables and sheets against independent finite volumes, and those against exact values."""

import tomllib
from dataclasses import replace

import numpy as np
import pytest
from patchy import judge, patchy_case
from patchy_drawing import draw
from patchy_writing import case_of, toml
from scipy.integrate import quad
from scipy.sparse.linalg import spsolve
from solvers.finite_volumes import difference, extrapolated, reference
from solvers.patchy_grids import volumes
from solvers.patchy_problem import Nagumo, Patch, Problem, Start
from support import mostly_slow

import fhn_dolfinx as fhn

# Nagumo's front, from its exact shape. The patches change nothing but the grid.
FRONT = Problem(Nagumo(1, 0.1), 1, (0, 50), Start(15, ramp=np.sqrt(2)), (), ((22,), (36,)), 42)
SHEET = replace(FRONT, height=6, probes=((22, 1.3), (36, 4.1)))


@pytest.mark.parametrize(
    "problem",
    [
        replace(FRONT, patches=(Patch("dip", 28.1, 0.1),)),
        replace(SHEET, patches=(Patch("slab", 28.1, 0.1, slope=0.8),)),
        replace(SHEET, patches=(Patch("disc", 28.1, 1.7, y=3.2),)),
    ],
    ids=["cable", "sheared", "rounded"],
)
def test_the_reference_has_nagumos_speed_and_knows_its_error(problem):
    found = reference(problem, 3e-4)
    exact = [[(point[0] - 15) / (np.sqrt(2) * 0.4)] for point in problem.probes]
    assert not found.doubt and difference(found.crossings, exact) < found.error < 3e-4


def steady_drop(patch, height=0):
    """Between x = 3 and 17, of a unit flux from a source on the left to a leak on the right."""
    start = Start(1)
    patches = patch, Patch("slab", 19.5, 0.5, leak=30)
    probes = ((3, 1), (17, 1)) if height else ((3,), (17,))
    problem = Problem(Nagumo(1, 0.1), 1, (0, 20), start, patches, probes, 0, height)

    def drop(level):
        grid = volumes(problem, level)
        return -np.diff(grid.probes @ spsolve(grid.loss.tocsc(), grid.start))[0]

    return extrapolated((4, 8), drop(4), drop(8))


def test_the_reference_has_the_resistance_of_a_band_and_of_a_dip():
    assert steady_drop(Patch("slab", 9.3, 0.002, 0.0008)) == pytest.approx(14 - 0.004 + 5)
    dip, _ = quad(
        lambda x: 1 / (1 - 0.998 * np.exp(-((x / 0.05) ** 2))), -7, 7, points=[-0.3, 0, 0.3]
    )
    assert steady_drop(Patch("dip", 10, 0.05, 0.002)) == pytest.approx(dip)


@pytest.mark.parametrize("factor", [0, 0.2])
def test_the_reference_has_the_resistance_of_a_disc(factor):
    """With its mirror images it is a row of dipoles, up to terms in (radius/height)⁸."""
    radius, height = 1, 5
    dipole = (1 - factor) / (1 + factor) * (radius / height) ** 2
    added = 2 * np.pi * height * dipole / (1 - np.pi**2 / 3 * dipole)
    drop = steady_drop(Patch("disc", 10, radius, factor, y=height / 2), height)
    assert drop - 14 == pytest.approx(added, rel=1e-3)


def test_a_beat_that_comes_or_goes_is_an_error_of_one():
    assert difference([[10.0], []], [[10.0], [30.0]]) == 1
    assert difference([[100, 111], []], [[100, 110], []]) == pytest.approx(0.1)


def test_a_case_is_shown_as_it_is_run():
    for seed in range(0, 200, 7):
        case = case_of(draw(seed, 0))
        assert tomllib.loads(toml(case)) == case
        fhn.load_case(case)


@pytest.mark.parametrize("seed", mostly_slow([0, 1, 2, 3, 5, 6, 7, 8, 10, 11, 14], 0, 1, 11))
def test_a_patchy_case_is_right_without_a_warning(seed):
    verdict = judge(patchy_case(seed))
    assert verdict.is_right and not verdict.warnings, verdict
