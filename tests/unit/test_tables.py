"""No row of a table is dropped, and no label is read as data, without a word."""

from pathlib import Path

import pytest

from fhn_dolfinx.case.points import load_named_points
from fhn_dolfinx.errors import CaseWarning, InputError
from fhn_dolfinx.geometry.images import read_image

pytestmark = pytest.mark.filterwarnings("error")


def grid(text):
    Path("grid.csv").write_text(text)
    return read_image(Path("grid.csv")).arrays["value"].T[::-1].tolist()


def probes(text):
    Path("probes.csv").write_text(text)
    points, names = load_named_points("probes.csv", "output.probes", 1)
    return points[:, 0].tolist(), names


@pytest.mark.parametrize(
    "text",
    [
        "y\\x,left,right\n20,.5,.1\n10,.2,.4\n",
        "y (mm),x=0,x=1\n20,.5,.1\n10,.2,.4\n",
        "name,0,1\ntop,.5,.1\nlow,.2,.4\n",
        '"V1","V2"\n"1",.5,.1\n"2",.2,.4\n',
        '"V1" "V2"\n"1" .5 .1\n"2" .2 .4\n',
        ",,a,b\n,20,.5,.1\n,10,.2,.4\n",
        ",,a,b\n1,20,.5,.1\n1,10,.2,.4\n",
        "Mean\n# at 37 degrees\n.5,.1\n-----\n.2,.4\n",
    ],
)
def test_labels_and_titles_are_no_data(text):
    assert grid(text) == [[0.5, 0.1], [0.2, 0.4]]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        *((f"{x},{x}\n.5,.1\n.2,.4\n", "line 1") for x in ("#N/A", "NA", "inf", "-", "#####")),
        (".5\n#N/A\n.2\n", "line 2"),
        (".5 .1\n- -\n.2 .4\n", "line 2"),
        (".5,.1\n?,?\n.2,.4\n", "line 2"),
        ("depth,left,right\n20,.5,.1\n10,.2,.4\n", '"depth" may hold labels'),
        ("x,y,value\n0,0,.5\n0,1,.1\n", "a list"),
    ],
)
def test_a_grid_in_doubt_is_refused(text, cause):
    with pytest.raises(InputError, match=cause):
        grid(text)


@pytest.mark.parametrize(
    ("read", "text", "words"),
    [
        (grid, ",a,b\n#1,.5,.1\nlow,.2,.4\n", r"line\(s\) 2 hold"),
        (grid, ",.1,.3\n.2,.4,.1\n.7,.1,.5\n", "taken as labels"),
        (grid, ".5,.1\n,\n.2,.4\n", "empty cells"),
        (grid, "0,1\n.5,.1\n.2,.4\n", "line 1 are read as data"),
        (grid, "20,.5,.1\n10,.2,.4\n", "first column"),
        (grid, ",0,1,All\n0,.5,.1,.6\n1,.2,.4,.6\n", '"All" is left out'),
        (probes, "name,x\n#apex,10\nbase,20\nmean,30\n", r"line\(s\) 2, 4 hold"),
        (probes, "apex,10\n20\n", r"line\(s\) 1 hold"),
        (probes, "1,10\n2,20\n", "taken as x, y"),
        (probes, "number,place\n7,10\n", "taken as x, y"),
    ],
)
def test_what_is_left_out_or_guessed_is_named(read, text, words):
    with pytest.warns(CaseWarning, match=words):
        read(text)


@pytest.mark.parametrize(
    ("text", "names"),
    [
        ("name,x\n#1,10\n# a note, with, commas\napex,20\n", ["#1", "apex"]),
        ("site;x\n#A;10\n#B;20\n", ["#A", "#B"]),
        ('id,x_mm,Probe name\n1,10,"a, b"\n2,20\n', ["a, b", ""]),
        ("#,x,note\n7,10\n8,20\n", ["7", "8"]),
        ("```\nlabel,x\n,[mm]\na,10\nb,20\n```\n", ["a", "b"]),
        ("x,note\n10,deep\n20,\n", []),
    ],
)
def test_the_names_of_probes(text, names):
    assert probes(text) == ([10, 20], names)
