"""report.html in a browser. The fields are known everywhere, and only rise."""

from pathlib import Path

import numpy as np
import pytest
from browsing import LAPTOP, PHONE, Page, chromium
from cases import CIRCLE, CUBE, drifting_tips, frozen
from matplotlib import colormaps
from selenium.webdriver import Keys
from support import MESHES, record, run

import fhn_dolfinx as fhn
from fhn_dolfinx.storage.record import write_record

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::fhn_dolfinx.CaseWarning")]
PLOT = "#picture .nsewdrag"
BALL = "1 - 4*((x - 0.5)^2 + (y - 0.5)^2 + (z - 0.5)^2)"


@pytest.fixture(scope="module")
def browser():
    with chromium() as browser:
        yield browser


@pytest.fixture
def opened(browser):
    def opened(case=None, size=LAPTOP, **output):
        if case:
            run(case, {"output.pictures": True} | {f"output.{k}": x for k, x in output.items()})
        return Page(browser, "out", size)

    yield opened
    assert not browser.get_log("browser")
    assert not browser.execute_script("return performance.getEntriesByType('resource')")


def rising(initial, mesh, degree=2):
    return {
        "mesh": mesh,
        "space": {"degree": degree},
        "fields": {"u": {"reaction": 1, "initial": initial}, "v": {"reaction": 0, "initial": "y"}},
        "time": {"end": 1, "step": 0.1},
        "output": {"every": 0.1},
    }


def share_of(pixels, colour):
    return (abs(pixels - colour).max(axis=2) < 40).mean()


def yellow(pixels):
    """Left of the colour bar, and in any light."""
    red, green, blue = pixels[:, :-80].T
    return ((red > 150) & (green > 150) & (blue < 70)).mean()


def cursor(page):
    """Its place along the first trace, from 0 to 1."""
    line, plot = page["#traces .shapelayer path"].rect, page["#traces .nsewdrag"].rect
    return (line["x"] - plot["x"]) / plot["width"]


def test_a_sheet_is_scrubbed_played_and_pointed_at(opened):
    case = rising("-x*y", {"box": [[0, 0], [2, 1]], "cells": [4, 2]})
    page = opened(case, probes=[[1.5, 0.5]], activation=0.05)
    for key, t in ((Keys.HOME, 0), (Keys.RIGHT * 3, 0.3), (Keys.END, 1)):
        page["#time"].send_keys(key)
        page.settle()
        assert page["#moment"].text == f"t = {t}" and cursor(page) == pytest.approx(t, abs=0.01)
        pixels = page.pixels(PLOT)
        expected = colormaps["viridis"]((t - 0.5 + 2) / 3, bytes=True)[:3]
        assert abs(pixels[len(pixels) // 2, pixels.shape[1] // 2] - expected).max() < 8
    value, x, y = page.point(PLOT, 0.25, 0.75)
    assert (x, y) == pytest.approx((0.5, 0.75), abs=0.02)
    assert value == pytest.approx(1 - x * y, abs=2e-3)
    assert page.point(PLOT, 0.75, 0.5) == [0, 1.5, 0.5]  # the probe

    page.click("#traces .nsewdrag", 0.4, 0.5)
    assert page["#moment"].text == "t = 0.4"
    page.click("#play")
    page.wait(lambda: page["#moment"].text == "t = 0.9")
    page.click("#play")
    paused = page["#moment"].text
    page.settle()
    assert page["#moment"].text == paused and page["#play"].text == "Play"

    page.choose("#layer", "activation time")
    value, x, y = page.point(PLOT, 0.3, 0.4)
    assert value == pytest.approx(x * y + 0.05, abs=0.02)
    assert tuple(page.pixels(PLOT)[10, -10]) == (217, 217, 217)  # never activated


def test_zooming_into_a_sheet_lasts(opened):
    page = opened(rising("x", {"box": [[0, 0], [2, 1]], "cells": [4, 2]}))
    page.drag(PLOT, 100, 50)
    page["#time"].send_keys(Keys.HOME)
    page.settle()
    value, x, _ = page.point(PLOT, 0.05, 0.5)
    assert 1 < x < 1.05 and value == pytest.approx(x, abs=2e-3)


def test_a_line_shows_its_values(opened):
    case = rising("x^2", {"box": [[0], [2]], "cells": 4})
    page = opened(case | {"fields": {"u": case["fields"]["u"]}})
    value, x = page.point(PLOT, 0.3, 0.5)
    assert x == pytest.approx(0.6, abs=0.05) and value == pytest.approx(x * x + 1, abs=2e-3)


def test_a_solid_is_cut_turned_and_zoomed(opened):
    page = opened(rising(BALL, {"file": MESHES / "cube.msh"}))
    assert yellow(page.pixels()) > 0.002  # the core shows
    page["#position"].send_keys(Keys.LEFT * 20)
    page.settle()
    value, x, y, z = page.point("#picture canvas")
    assert page["#plane"].text == "y = 0.4" and y == pytest.approx(0.4, abs=1e-3)
    assert value == pytest.approx(2 - 4 * np.sum((np.array([x, y, z]) - 0.5) ** 2), abs=0.02)

    page.drag("#picture canvas", 380)  # to the back, where nothing is cut
    page.look_away()
    assert yellow(turned := page.pixels()) == 0
    page["#time"].send_keys(Keys.LEFT, Keys.RIGHT)
    page.settle()
    assert abs(page.pixels() - turned).mean() < 1
    page.click("#flip")
    assert yellow(page.pixels()) > 0.002
    page.choose("#normal", "no cut")
    assert yellow(far := page.pixels()) == 0
    page.scroll("#picture canvas", -300)
    assert share_of(page.pixels(), 255) < share_of(far, 255) - 0.01


def test_a_surface_shows_its_values(opened):
    page = opened(rising("x + z", {"file": MESHES / "sphere.msh"}))
    value, x, _, z = page.point("#picture canvas")
    assert value == pytest.approx(x + z + 1, abs=2e-3 * (1 + abs(x) + abs(z)))


def test_tips_and_filaments_move(opened):
    page = opened(drifting_tips(0.4), probes=None)
    red = [share_of(page.pixels(PLOT), (255, 0, 0))]
    page["#time"].send_keys(Keys.HOME)
    page.settle()
    assert 0 < share_of(page.pixels(PLOT), (255, 0, 0)) < 0.7 * red[0]  # no track yet

    page, widths = opened(frozen(*CIRCLE, CUBE, rate=0.12)), []
    for key in (Keys.HOME, Keys.END):
        page["#time"].send_keys(key)
        page.settle()
        red, green, _ = page.pixels()[40:].T
        widths.append(np.ptp(np.nonzero(red - green > 100)[0]))
    assert widths[1] / widths[0] == pytest.approx(0.5, abs=0.05)


@pytest.mark.parametrize("mesh", [{"box": [[0, 0], [2, 1]], "cells": 2}, CUBE])
def test_it_fits_a_phone(opened, mesh):
    page = opened(rising("x", mesh), PHONE, probes=[[0.5] * len(mesh["box"][0])])
    assert page.browser.execute_script("return document.documentElement.scrollWidth") <= PHONE[0]
    assert share_of(page.pixels(), 255) < 0.9


def test_without_webgl_there_are_still_pictures():
    run(rising(BALL, CUBE), {"output.pictures": True})
    with chromium("disable-3d-apis") as browser:
        page = Page(browser, "out")
        assert "no WebGL" in page["#no-webgl"].text and not page["#viewer"].is_displayed()
        assert yellow(page.pixels(".top #still")) > 0.002 and not page.errors()


def test_the_users_text_stays_text(opened):
    text = "</script><b>$x$</b><img src=x onerror=alert(1)>"
    run(rising("x", {"box": [[0, 0], [2, 1]], "cells": 2}), {"output.probes": [[1, 1]]})
    changes = {"name": text, "warnings": [text], "model": {"units": {"u": text}}}
    write_record(Path("out"), record("out") | changes)
    fhn.plot("out")
    page = opened()
    for selector in ("h1", "#summary", "#layer", "#picture .cbtitle", "#traces .ytitle"):
        assert text in page[selector].get_attribute("textContent")


def test_probes_are_shown_by_their_names(opened):
    Path("probes.csv").write_text("name,x,y\n#1,0.5,0.5\n<b>$\\apex$,1.5,0.5\n#off,1,1\n")
    case = rising("-x*y", {"box": [[0, 0], [2, 1]], "cells": [4, 2]})
    page = opened(case, probes="probes.csv", activation=0.05)
    assert record("out")["names"] == {"probes": ["#1", "<b>$\\apex$"], "electrodes": []}
    assert any("line(s) 4" in warning for warning in record("out")["warnings"])
    for selector in ("#picture", "#traces", "table:has(th)"):
        assert "#1" in page[selector].text and "<b>$\\apex$" in page[selector].text
