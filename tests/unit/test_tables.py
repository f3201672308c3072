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
        "# at 37 degrees\n,index,a,b\n-----\n,20,.5,.1\n,10,.2,.4\n",
    ],
)
def test_a_marked_corner_leaves_no_doubt(text):
    assert grid(text) == [[0.5, 0.1], [0.2, 0.4]]


@pytest.mark.parametrize(
    "text",
    [
        ",\n.5,.1\n.2,.4\n",
        ".5,.1\n.2,.4\n,\n",
        "n/d,n/d\n.5,.1\n.2,.4\n",
        '"V1","V2"\n"1",.5,.1\n"2",.2,.4\n',
        '"V1" "V2"\n"1" .5 .1\n"2" .2 .4\n',
        ",,a,b\n,20,.5,.1\n,10,.2,.4\n",
        ",,a,b\n1,20,.5,.1\n1,10,.2,.4\n",
        "Mean\n# at 37 degrees\n.5,.1\n-----\n.2,.4\n",
    ],
)
def test_labels_and_titles_are_left_out_with_one_warning(text):
    with pytest.warns(CaseWarning, match=r"line\(s\) [13] are left out") as caught:
        assert grid(text) == [[0.5, 0.1], [0.2, 0.4]]
    assert len(caught) == 1


def test_plain_numbers_get_no_warning():
    assert len(grid("1,5,2,3\n4,0,1,1\n2,2,2,2\n3,1,4,1\n")) == 4


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        *((f"{x},{x}\n.5,.1\n.2,.4\n", "line 1") for x in ("#N/A", "NA", "inf", "-", "#####")),
        (".5\n#N/A\n.2\n", "line 2"),
        (".5 .1\n- -\n.2 .4\n", "line 2"),
        (".5,.1\n?,?\n.2,.4\n", "line 2"),
        ("x,y,value\n0,0,.5\n0,1,.1\n", "a list"),
    ],
)
def test_a_grid_in_doubt_is_refused(text, cause):
    with pytest.raises(InputError, match=cause):
        grid(text)


@pytest.mark.parametrize(
    ("read", "text", "words"),
    [
        (grid, "y,a,b\n#1,.5,.1\nlow,.2,.4\n", r"line\(s\) 2 are left out"),
        (grid, ",1,2\n3,4,5\n6,7,8\n", r"1 are left out; the first 1 column"),
        (grid, ".5,.1\n,\n.2,.4\n", "2 are left out"),
        (grid, '.5\n""\n.2\n', "2 are left out"),
        (grid, ".5\n\n.2\n", "2 are left out"),
        (grid, "0,0,1\n0,5,1\n1,2,4\n", "line 1 is read as data; the first column"),
        (grid, "a,b,c\n10,.5,.1\n20,.2,.4\n30,.3,.3\n", "first column is read as data"),
        (grid, ",0,1,All\n0,.5,.1,.6\n1,.2,.4,.6\n", "as a total"),
        (probes, "x,y,depth\n1,2,3\n", '"depth" is left out.*call it z'),
        (probes, "x_um\n1\n", "in um are not converted"),
        (probes, "x,y\npx,px\n1,2\n", "in px are not converted"),
        (probes, "name,x,y,z,a,b,c,d\n#apex,1,2,3,u,u,u\nB,1,2,3,u,u,u,u\n", "2 hold"),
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


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("x_mm,y (cm)\n1,2\n", "in cm and mm"),
        ("name x y\nleft atrium 1 2\nB 3 4\n", "spaces in a name"),
        ('name,x,y\n"A,1,2\nB,3,4\n', "line 2 opens a quotation mark"),
    ],
)
def test_probes_in_doubt_are_refused(text, cause):
    with pytest.raises(InputError, match=cause):
        probes(text)
