"""Files of grids, as their own libraries and spreadsheets write them; and masks as meshes."""

import struct
import zlib
from pathlib import Path

import numpy as np
import pytest
import pyvista
from mesh_checks import facts
from PIL import Image
from support import run, table

from fhn_dolfinx.case.points import load_points
from fhn_dolfinx.errors import InputError
from fhn_dolfinx.geometry.images import read_image

SCREEN = np.array([[0, 51, 102], [153, 204, 255]], np.uint8)
UPRIGHT = np.array([[0.6, 0], [0.8, 0.2], [1, 0.4]])  # [x, y]


def values(path):
    return next(iter(read_image(Path(path)).arrays.values())).squeeze()


@pytest.mark.parametrize("suffix", ["png", "tif"])
@pytest.mark.parametrize("mode", ["L", "LA", "RGB", "RGBA", "P", "I;16"])
def test_a_picture_reads_the_same_in_any_mode(mode, suffix):
    picture = Image.fromarray(SCREEN.astype(np.uint16) * 257 if mode == "I;16" else SCREEN)
    picture = picture.convert("RGB").quantize() if mode == "P" else picture.convert(mode)
    picture.save(f"picture.{suffix}")
    np.testing.assert_allclose(values(f"picture.{suffix}"), UPRIGHT, atol=1e-12)


@pytest.mark.parametrize("suffix", ["png", "tif"])
@pytest.mark.parametrize(
    ("flag", "stored"),
    [
        (2, SCREEN[:, ::-1]),
        (3, SCREEN[::-1, ::-1]),
        (4, SCREEN[::-1]),
        (5, SCREEN.T),
        (6, np.rot90(SCREEN)),
        (7, SCREEN[::-1, ::-1].T),
        (8, np.rot90(SCREEN, -1)),
    ],
)
def test_the_orientation_flag(flag, stored, suffix):
    exif = Image.Exif()
    exif[274] = flag
    Image.fromarray(stored).save(f"picture.{suffix}", exif=exif)
    np.testing.assert_allclose(values(f"picture.{suffix}"), UPRIGHT)


@pytest.mark.parametrize("side", [9000, 60000])
def test_a_large_picture_is_refused_by_its_header(side):
    Image.fromarray(SCREEN).save("large.png")
    data = bytearray(Path("large.png").read_bytes())
    data[16:24] = struct.pack(">II", side, side)
    data[29:33] = struct.pack(">I", zlib.crc32(data[12:29]))
    Path("large.png").write_bytes(data)
    with pytest.raises(InputError, match="the limit is 67,108,864"):
        values("large.png")


def test_a_large_array_is_refused_by_its_header_and_a_pickle_is_never_opened():
    with Path("large.npy").open("wb") as file:
        header = {"descr": "<f8", "fortran_order": False, "shape": (10**5, 10**5)}
        np.lib.format.write_array_header_1_0(file, header)
    with pytest.raises(InputError, match="the limit is"):
        values("large.npy")
    np.save("objects.npy", np.array([{}, 1], object))
    with pytest.raises(InputError, match="no real numbers"):
        values("objects.npy")


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("0,0.2,0.4\n0.6,0.8,1\n", "ascii"),
        ("0;0,2;0,4\r\n0,6;0,8;1\r\n;;\r\n", "utf-8-sig"),
        ("0\t0.2\t0.4\r0.6\t0.8\t1", "utf-16"),
        ('sep=,\n"0","0,2","0,4",,\n"0,6","0,8","1",,\n', "cp1252"),
        ("0.0e0 2e-1 4E-01\n .6   .8 1.\n", "ascii"),
        ("Fibrose, März\na,b,c\n0,0.2,0.4\n0.6,0.8,1\n", "cp1252"),
        (",0,1,2\n0,0,0.2,0.4\n1,0.6,0.8,1\n", "ascii"),
        (",A,B,C,Total\ntop,0,0.2,0.4,0.6\nlow,0.6,0.8,1,2.4\nTotal,0.6,1,1.4,3\n", "ascii"),
        (",,,\n,0,0.2,0.4\n,0.6,0.8,1\n", "ascii"),
    ],
)
def test_a_grid_reads_the_same_however_a_spreadsheet_saved_it(text, encoding):
    Path("grid.csv").write_bytes(text.encode(encoding))
    np.testing.assert_allclose(values("grid.csv"), UPRIGHT)


@pytest.mark.parametrize(
    "text",
    [
        *(f"1,2,3\n{row}\n" for row in ("4,5", "4,,6", "4,#DIV/0!,6", "#N/A,5,6", "#WERT!,5,6")),
        "# no corner\n,2,3,9\n4,5,6,7\n",
    ],
)
def test_a_grid_with_a_gap_is_refused(text):
    Path("grid.csv").write_text(text)
    with pytest.raises(InputError, match="line 2"):
        values("grid.csv")


def test_a_probe_whose_formula_has_failed_is_no_comment():
    Path("probes.csv").write_text("x,y\n#0.1,0.2\n#DIV/0!,0.2\n0.3,0.4\n")
    with pytest.raises(InputError, match="line 3"):
        load_points("probes.csv", "output.probes", 2)


@pytest.mark.parametrize("label", ["Total", "SUM:", "Grand Total", "Summe"])
def test_a_totals_row_is_no_probe(label):
    Path("probes.csv").write_text(f"name,x,y\na,0.1,0.2\nb,0.3,0.4\n{label},0.4,0.6\n")
    assert load_points("probes.csv", "output.probes", 2).tolist() == [[0.1, 0.2, 0], [0.3, 0.4, 0]]


LABELS = np.zeros((4, 3, 2), np.uint8)
LABELS[1:, 0], LABELS[3, 1:, 0] = 1, 7


def save_mask(name):
    if name.endswith("npy"):
        np.save(name, LABELS)
    elif name.endswith("tif"):
        first, *others = (Image.fromarray(np.rot90(LABELS[..., z])) for z in range(2))
        first.save(name, save_all=True, append_images=others)
    else:
        in_cells = name.startswith("cells")
        image = pyvista.ImageData(
            dimensions=np.add(LABELS.shape, in_cells), origin=[0.5 * (not in_cells)] * 3
        )
        image["label"] = LABELS.ravel(order="F")
        image.save(name, binary="text" not in name)


@pytest.mark.parametrize(
    "name", ["m.npy", "m.tif", "cells.vti", "points.vti", "cells.vtk", "points-text.vtk"]
)
def test_each_voxel_that_is_not_zero_is_a_tagged_cell(name):
    save_mask(name)
    found = facts(name)
    assert {x["tag"]: x["measure"] for x in found["regions"]} == pytest.approx({1: 6, 7: 2})
    assert found["boundary_measure"] == pytest.approx(30)
    np.testing.assert_allclose(found["bounding_box"], [[1, 0, 0], [4, 3, 2]])


@pytest.mark.filterwarnings("ignore")
def test_a_drawing_as_the_mesh():
    """Two islands in colour. What is put into one spreads over it alone."""
    pixels = np.zeros((4, 7, 3), np.uint8)
    pixels[:, :3], pixels[:, 4:], pixels[0, :2] = (0, 0, 255), (0, 0, 255), (255, 0, 0)
    Image.fromarray(pixels).save("islands.png")
    case = {
        "mesh": {"file": "islands.png", "scale": 0.5},
        "fields": {"u": {"diffusion": 1, "reaction": 0, "initial": 0}},
        "stimulus": [{"where": "#ff0000", "duration": 1, "amplitude": 3}],
        "time": {"end": 20},
        "output": {"probes": [[0.5, 0.2], [3, 1]]},
    }
    run(case)
    np.testing.assert_allclose(table("out/probes.csv")["u"][-2:], [3 * 2 / 12, 0], atol=1e-3)
