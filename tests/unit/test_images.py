"""Files of grids, as their own libraries and spreadsheets write them; and masks as meshes."""

import contextlib
import struct
import zlib
from pathlib import Path

import numpy as np
import pytest
import pyvista
import tifffile
from mesh_checks import facts
from PIL import Image
from support import run, table

from fhn_dolfinx.case.points import load_points
from fhn_dolfinx.errors import CaseWarning, InputError
from fhn_dolfinx.geometry.images import masks, read_image
from fhn_dolfinx.geometry.readers.scanning import reading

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
@pytest.mark.filterwarnings("ignore:.*leave no doubt")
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
    with pytest.warns(CaseWarning, match="left out"):
        points = load_points("probes.csv", "output.probes", 2)
    assert points.tolist() == [[0.1, 0.2, 0], [0.3, 0.4, 0]]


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


def tags(path):
    return masks.mesh_of(read_image(Path(path))).blocks[0].tags.tolist()


def save_png(row, depth, colour_type, transparent=()):
    """One row of samples, as the specification lays it out."""

    def chunk(kind, data):
        return (
            struct.pack(">I", len(data)) + kind + data + struct.pack(">I", zlib.crc32(kind + data))
        )

    bits = "".join(f"{sample:0{depth}b}" for sample in np.ravel(row))
    packed = int(bits + "0" * (-len(bits) % 8), 2).to_bytes(-(-len(bits) // 8))
    Path("p.png").write_bytes(
        b"\x89PNG\r\n\x1a\n"
        + chunk(b"IHDR", struct.pack(">IIBBBBB", len(row), 1, depth, colour_type, 0, 0, 0))
        + chunk(b"tRNS", np.array(transparent, ">u2").tobytes()) * bool(transparent)
        + chunk(b"IDAT", zlib.compress(b"\0" + packed))
        + chunk(b"IEND", b"")
    )


@pytest.mark.parametrize(
    ("depth", "colour_type"),
    [(2, 0), (4, 0), *((d, kind) for d in (8, 16) for kind in (0, 2, 4, 6))],
)
def test_a_png_keeps_its_levels_and_its_transparency(depth, colour_type):
    white, width = 2**depth - 1, 3 if colour_type & 2 else 1
    row = np.repeat([[0], [1], [2], [white]], width, axis=1)
    if colour_type & 4:
        save_png(np.column_stack([row, [white, white, 0, white]]), depth, colour_type)
    else:
        save_png(row, depth, colour_type, transparent=[2] * width)
    np.testing.assert_allclose(values("p.png"), [0, 1 / white, 1, 1])
    assert tags("p.png") == [1, white]


def test_colours_of_16_bits_stay_apart():
    save_png([[300, 0, 1], [301, 0, 1]], 16, 2)
    assert [x["name"] for x in facts("p.png")["regions"]] == ["#012c00000001", "#012d00000001"]
    save_png([[65535, 0, 0]], 16, 2)
    assert [x["name"] for x in facts("p.png")["regions"]] == ["#ff0000"]


@pytest.mark.parametrize(
    ("dtype", "bits"), [("?", 1), ("u1", 2), ("u1", 4), ("u2", 12), (">u2", 16), ("u4", 32)]
)
def test_white_is_the_largest_level_of_a_tiff(dtype, bits):
    white = 2**bits - 1
    tifffile.imwrite(
        "p.tif", np.array([[0, 1, white]], dtype), bitspersample=bits, photometric="minisblack"
    )
    np.testing.assert_allclose(values("p.tif"), [0, 1 / white, 1])
    assert tags("p.tif") == ([1, white] if bits > 1 else [255, 255])


@pytest.mark.parametrize("dtype", ["i1", "i2", "i4", "i8", "f2", "f4", "f8", "ImageJ"])
def test_signed_and_floating_values_stay_as_they_are(dtype):
    row = np.array([[-1, 0, 5]])
    if dtype == "ImageJ":
        calibration = {"cf": 0, "c0": -32768.0, "c1": 1.0}
        tifffile.imwrite("p.tif", (row + 32768).astype("u2"), imagej=True, metadata=calibration)
    else:
        tifffile.imwrite("p.tif", row.astype(dtype), compression="lzw")
    assert values("p.tif").tolist() == [-1, 0, 5]
    assert tags("p.tif") == [-1, 5]


@pytest.mark.parametrize(
    ("pixels", "options"),
    [
        (255 - SCREEN, {"photometric": "miniswhite"}),
        (np.stack([SCREEN * np.uint16(257)] * 3), {"photometric": "rgb", "planarconfig": 2}),
        (np.dstack([SCREEN / 255] * 3), {"photometric": "rgb", "tile": (16, 16)}),
        (np.dstack([0 * SCREEN] * 3 + [255 - SCREEN]), {"photometric": "separated"}),
        (np.dstack([0 * SCREEN, 255 - SCREEN]), {"photometric": 1, "extrasamples": [2]}),
        (np.dstack([SCREEN // 3, 255 - SCREEN // 3 * 2]), {"photometric": 1, "extrasamples": [1]}),
    ],
)
@pytest.mark.filterwarnings("ignore:.*stores white as 0")
def test_a_tiff_reads_the_same_in_any_layout(pixels, options):
    tifffile.imwrite("p.tif", pixels, **options)
    np.testing.assert_allclose(values("p.tif"), UPRIGHT, atol=2e-3)


@pytest.mark.filterwarnings("error")
def test_a_tiff_of_an_array_has_its_stored_values():
    tifffile.imwrite("p.tif", np.array([[True, False, False]]))
    assert values("p.tif").tolist() == [1, 0, 0] and tags("p.tif") == [255]
    blue = np.outer([0, 0, 257], np.arange(256)).astype("u2")
    tifffile.imwrite("p.tif", SCREEN, imagej=True, colormap=blue)
    np.testing.assert_allclose(values("p.tif"), UPRIGHT)
    tifffile.imwrite("p.tif", SCREEN, photometric="miniswhite")
    with pytest.warns(CaseWarning, match="stores white as 0"):
        tags("p.tif")


STACK = np.stack([SCREEN, SCREEN // 3])


@pytest.mark.parametrize("kind", ["imagej", "ome", "one directory", "page by page", "previews"])
def test_a_stack_is_read_whole_or_refused(kind):
    with tifffile.TiffWriter(
        "p.tif", imagej=kind in ("imagej", "one directory"), ome=kind == "ome"
    ) as file:
        if kind in ("page by page", "previews"):
            for page in STACK:
                if kind == "previews":
                    file.write(page[:1, :1], subfiletype=1, metadata=None)
                file.write(page, metadata=None if kind == "previews" else {})
        else:
            options = {"photometric": "minisblack", "truncate": kind == "one directory"}
            file.write(STACK, metadata={"axes": "ZYX"}, **options)
    whole, expected = Path("p.tif").read_bytes(), np.dstack([UPRIGHT, UPRIGHT / 3])
    np.testing.assert_allclose(values("p.tif"), expected)
    for length in range(0, len(whole), 41):
        Path("p.tif").write_bytes(whole[:length])
        with contextlib.suppress(InputError), reading(Path("p.tif"), ".png"):
            found = values("p.tif")
            assert found.shape == expected.shape and np.allclose(found, expected), length


@pytest.mark.parametrize(
    ("pixels", "options", "name"),
    [
        (STACK, {"imagej": True, "metadata": {"axes": "CYX"}}, "channel"),
        (STACK, {"ome": True, "photometric": 1, "metadata": {"axes": "TYX"}}, "time"),
        (np.dstack(STACK), {"photometric": "minisblack", "planarconfig": "contig"}, "channel"),
    ],
)
def test_channels_and_times_are_arrays_and_no_slices(pixels, options, name):
    tifffile.imwrite("p.tif", pixels, **options)
    np.testing.assert_allclose(read_image(Path("p.tif")).arrays[f"{name} 2"][..., 0], UPRIGHT / 3)
    with pytest.raises(InputError, match=f"{name} 1, {name} 2"):
        tags("p.tif")


@pytest.mark.parametrize("suffix", ["vti", "vtk"])
@pytest.mark.parametrize(("owner", "kept"), [("cell", [1, 3]), ("point", [3])])
def test_what_an_image_hides_is_no_cell(owner, kept, suffix):
    image = pyvista.ImageData(dimensions=(4, 2, 1))
    image.cell_data["label"] = [1, 2, 3]
    image.cell_data["vtkGhostType"] = np.array([0, 32 * (owner == "cell"), 0], np.uint8)
    image.point_data["vtkGhostType"] = np.eye(8, dtype=np.uint8)[1] * 2 * (owner == "point")
    image.save(f"m.{suffix}")
    assert tags(f"m.{suffix}") == kept
