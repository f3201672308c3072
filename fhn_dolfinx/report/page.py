"""report.html: one file with the viewer, the facts and the still pictures."""

import base64
import html
import importlib.util
import io
import json
import string
from pathlib import Path

import numpy as np
from PIL import Image

from ..errors import InputError
from . import facts
from .results import Results
from .stills import Still
from .viewer import Viewer

MAX_BYTES = 24_000_000
_LARGEST_PICTURE, _WIDEST_PICTURE = 500_000, 2000  # bytes and pixels
_WEB = Path(__file__).with_name("web")
_SCRIPTS = ("data", "geometry", "style", "flat", "spatial", "traces", "viewer")


def page(results: Results, stills: list[Still]) -> bytes:
    sections = [(still.title, picture(still.title, still.png)) for still in stills[1:]]
    if beats := results.table("activations.csv"):
        rows = np.column_stack(list(beats.values())).tolist()
        header = [*beats, *["name"] * any(results.record.get("names", {}).get("probes", ()))]
        cells = (
            [*("" if np.isnan(x) else f"{x:.6g}" for x in row), results.name_of("probes", row[0])]
            for row in rows
        )
        table = facts.table((row[: len(header)] for row in cells), header)
        sections.append(("Activation at the probes", table))
    sections.append(("Run", facts.table(facts.effort(results))))
    sections.append(("Case", facts.table(facts.settings(results))))
    parts = {
        "title": html.escape(results.title),
        "style": (_WEB / "page.css").read_text(encoding="utf-8"),
        "still": picture(stills[0].title, stills[0].png),
        "summary": facts.table(facts.summary(results)),
        "sections": "\n".join(f"<h2>{title}</h2>\n{content}" for title, content in sections),
        "plotly": _plotly(),
        "script": "\n".join((_WEB / f"{x}.js").read_text(encoding="utf-8") for x in _SCRIPTS),
    }
    viewer = Viewer(
        results, MAX_BYTES - sum(len(part.encode(errors="replace")) for part in parts.values())
    )
    if omissions := list(dict.fromkeys(results.left_out + viewer.omissions)):
        omissions = ["This page is thinned.", *omissions, "The result files hold everything."]
    parts["omissions"] = html.escape(" ".join(omissions))
    parts["content"] = json.dumps(viewer.content, allow_nan=False).replace("<", r"\u003c")
    template = string.Template((_WEB / "page.html").read_text(encoding="utf-8"))
    return template.substitute(parts).encode(errors="replace")  # A file's name may not be UTF-8.


def picture(title: str, png: bytes) -> str:
    """An HTML image that holds its own data."""
    image, data, kind = Image.open(io.BytesIO(png)), png, "png"
    width, longest = image.width // 2, _WIDEST_PICTURE
    while len(data) > _LARGEST_PICTURE:
        image.thumbnail((longest, longest))
        image.save(buffer := io.BytesIO(), kind := "jpeg", quality=88)
        data, longest = buffer.getvalue(), longest * 3 // 4
    source = f"data:image/{kind};base64,{base64.b64encode(data).decode()}"
    return f'<img alt="{html.escape(title)}" width="{width}" src="{source}">'


def _plotly() -> str:
    """The browser's half of the package. Its Python half is not needed."""
    found = importlib.util.find_spec("plotly")
    if not (found and found.origin):
        raise InputError("report.html needs Plotly. Install it with `pip install plotly`.")
    return (Path(found.origin).parent / "package_data/plotly.min.js").read_text(encoding="utf-8")
