"""Where a beat starts from, and which wave it belongs to."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from support import assert_same_results, command, run, series, table, write_case

from fhn_dolfinx.observers.beats import Threshold
from fhn_dolfinx.observers.waves import wave_numbers, without_ripples
from fhn_dolfinx.problem import Problem
from fhn_dolfinx.stepping.history import History
from fhn_dolfinx.stepping.step import Step

pytestmark = pytest.mark.filterwarnings("ignore::fhn_dolfinx.CaseWarning")


def beat_at(t):
    """It rises to 1 within 1, and then falls by 0.01 in a unit of time."""
    return [(t + 1, 1), (t + 101, 0)]


def relaxing(start, value, rest, length):
    return [(start + t, rest + (value - rest) * np.exp(-t / 10)) for t in range(1, length + 1)]


UNDERSHOOT = [(0, 0), (1, 1), (121, -0.2)]


@pytest.mark.parametrize(
    ("corners", "start"),
    [
        ([(0, 0), (20, 0), (300, 0.3), *beat_at(300)], 0),
        ([(0, 0), (3000, 0.3), *beat_at(3000)], 0),
        ([(0, 0), (10, 0), *beat_at(10), (200, 0), (500, 0.3), *beat_at(500)], 0),
        ([(0, 0), (2, 0.3), (4, 0.29), (8, 0.3), *beat_at(8)], 0),
        ([(0, 0), (1, 1), (86, 0.15), *beat_at(86)], 0.15),
        ([*UNDERSHOOT, *relaxing(121, -0.2, 0, 200), *beat_at(321)], 0),
        ([*UNDERSHOOT, *relaxing(121, -0.2, 0, 200), (600, 0.3), *beat_at(600)], 0),
        ([*UNDERSHOOT, (500, 0.3), *beat_at(500), (621, -0.2)], -0.2),
        ([(0, -0.2), *relaxing(0, -0.2, 0.1, 200), *beat_at(200)], 0.1),
        ([(0, 1), (100, 0), (300, 0), (600, 0.3), *beat_at(600)], 0),
    ],
    ids=[
        *("foot", "long foot", "second foot", "latency", "fast pacing", "undershoot"),
        *("undershoot and foot", "automatic", "new rest", "excited at first"),
    ],
)
def test_the_level_of_repolarisation_is_measured_from(corners, start):
    """Each step restarts from what the last has stored, and takes the place as a window would."""
    times = np.arange(0, corners[-1][0] + 0.5, 1)
    u, threshold = np.interp(times, *np.transpose(corners))[:, None], Threshold(0.5, 90, 2.0)
    beats, history = threshold.beats(u[0], None, None), History.of_zeros((1, 1), 2)
    history.offsets = [0, -times[1]]
    for index in range(1, len(times)):
        step, levels = Step(times[index], times[1], 1, history), u[[index, index - 1]]
        beats.update(step, u[index], lambda _, levels=levels: levels, np.array([0]))
        beats = threshold.beats(u[index], beats.times, beats.memory)
    assert np.interp(beats.times[-1, 1, 0], times, u[:, 0]) == pytest.approx(
        0.1 + 0.9 * start, abs=1e-3
    )


@pytest.mark.slow
def test_apd90_after_a_ramp():
    def rates(t, state):
        u, v = state
        gate = (1 - v) / 120 if u < 0.13 else -v / 200
        return v * u * u * (1 - u) - u / 12 + 3e-5 * t * (t < 160), gate

    t = np.linspace(0, 500, 50001)
    u = solve_ivp(rates, (0, 500), (0, 1), "LSODA", t, rtol=1e-9, atol=1e-11).y[0]
    case = {
        "mesh": {"box": [[0], [1]]},
        "model": {"kinetics": "mitchell-schaeffer"},
        "fields": {"u": {"diffusion": 0.1}},
        "stimulus": [{"where": "all", "duration": 160, "amplitude": "3e-5*t"}],
        "output": {"probes": [[0.5]], "activation": 0.5, "repolarisation": 90},
    }
    case["model"]["parameters"] = {"tau_in": 1, "tau_out": 12, "tau_close": 200}
    for end in (100, 500):
        run(case, {"time.end": end}, restart=True)
    expected = t[u > 0.1 * u.max()][-1]
    assert table("out/activations.csv")["recovery"] == pytest.approx(expected, abs=0.3)


@pytest.fixture(scope="module")
def sheet():
    case = {"mesh": {"box": [[-10, -10], [10, 10]], "cells": 15}, "space": {"degree": 3}}
    return Problem(case | {"fields": {"u": {"diffusion": 1}}, "time": {"end": 1}}).space


def numbers_of(space, arrivals):
    """From the time at which each wave reaches each node, or NaN, to the numbers that they get."""
    order = np.argsort(arrivals, axis=0)
    starts = np.take_along_axis(np.array(arrivals), order, 0)
    beats = np.isfinite(starts).any(axis=1)
    numbers = np.full(starts.shape, -1)
    numbers[beats] = wave_numbers(space, np.stack([starts, starts + 30], axis=1)[beats])
    return np.take_along_axis(numbers, np.argsort(order, axis=0), 0)


def only(mask, times):
    return np.where(mask, times, np.nan)


PATTERNS = {
    "2:1 block": lambda x, y: [only((x < 0) | (k % 2 == 0), 50 * k + x) for k in range(5)],
    "several on their way": lambda x, y: [
        only((y < 0) | (k != 1), 50 * k + 9 * x) for k in range(4)
    ],
    "collision": lambda x, y: [only(x < 0, x), 90 + np.minimum(x, 9 - x), only(x > 0, 200 - x)],
    "one site and then another": lambda x, y: [only(x < 0, x), only(x > 0, 100 - x)],
    "two sites apart": lambda x, y: [only(x < -2, x), only(abs(x) > 2, 100 - abs(x))],
    "a gap that 2:1 cross": lambda x, y: [
        only((x < 0) | ((x > 2) & (k % 2 == 0)), 50 * k + x) for k in range(3)
    ],
}


@pytest.mark.parametrize("pattern", PATTERNS)
def test_each_activation_gets_the_number_of_its_wave(sheet, pattern):
    arrivals = PATTERNS[pattern](*sheet.coordinates.T[:2])
    expected = np.where(np.isfinite(arrivals), np.arange(len(arrivals))[:, None], -1)
    assert np.array_equal(numbers_of(sheet, arrivals), expected)


def test_a_spiral_has_a_wave_for_each_turn_even_where_it_is_blocked_in_some(sheet):
    x, y = sheet.coordinates.T[:2]
    phase, is_slow = np.arctan2(y, x) / (2 * np.pi) + 0.5, np.hypot(x - 6, y) < 3
    arrivals = [only(~is_slow | (k % 2 == 0), 60 * (k + phase)) for k in range(6)]
    expected = np.where(np.isfinite(arrivals), np.arange(6)[:, None], -1)
    assert np.array_equal(numbers_of(sheet, arrivals), expected)


def test_a_ripple_is_part_of_its_beat_and_a_speck_is_no_wave(sheet):
    beats = [[0, 2], [10, 300], [305, 315], [320, 500], [510, np.nan]]
    joined = [[0, 315], [320, 500], [510, np.nan], [np.nan] * 2, [np.nan] * 2]
    np.testing.assert_array_equal(without_ripples(np.array(beats)[..., None])[..., 0], joined)
    x, y = sheet.coordinates.T[:2]
    numbers = numbers_of(sheet, [only(np.hypot(x, y) < 0.6, x), 100 + x])
    assert (numbers[0] == -1).all() and (numbers[1] == 0).all()


BLOCK = {
    "accuracy": 1e-2,
    "mesh": {"box": [[0], [20]]},
    "model": {"kinetics": "mitchell-schaeffer"},
    "fields": {"u": {"diffusion": 0.3}},
    "region": [{"where": "x > 10", "parameters": {"tau_close": 260}}],
    "stimulus": [{"where": "x < 3", "duration": 2, "amplitude": 0.3, "period": 400}],
    "time": {"end": 900},
    "output": {"probes": [[15]], "activation": 0.5, "pictures": False},
}


def test_a_map_is_empty_where_its_wave_was_blocked():
    for end in (420, 820, 900):
        run(BLOCK, {"time.end": end}, restart=True)
    _, maps = series("out/maps.vtkhdf")
    assert len(maps) == 3 and list(table("out/activations.csv")["beat"]) == [0, 1]
    for wave, grid in enumerate(maps):
        x, delays = grid.points[:, 0], grid["activation"] - 400 * wave
        assert 0 < np.nanmin(delays) < np.nanmax(delays) < 60
        assert np.isfinite(delays[x < 6]).all() and (np.isnan(delays[x > 12]) == (wave == 1)).all()


@pytest.mark.slow
@pytest.mark.mpi
def test_the_waves_are_the_same_on_two_ranks():
    case = BLOCK | {"mesh": {"box": [[0, 0], [20, 4]], "cells": [16, 3]}, "space": {"degree": 5}}
    case |= {"time": {"end": 900, "step": 0.25}, "solver": {"tolerance": 1e-10}}
    case["output"] = BLOCK["output"] | {"probes": [[15, 1]]}
    run(case)
    command("run", write_case(case), "--out", "parallel", ranks=2)
    assert_same_results("out", "parallel", 1e-6)
