"""report.html: one file with the viewer, the facts and the still pictures."""

import base64
import html
import importlib.util
import io
import json
import re
from pathlib import Path

import numpy as np
from PIL import Image

from ..errors import InputError
from . import facts
from .results import Results
from .sheet import jpeg
from .stills import Still
from .viewer import Viewer

MAX_BYTES = 24_000_000
_LARGEST_PICTURE, _WIDEST_PICTURE = 500_000, 2000  # bytes and pixels
_WEB = Path(__file__).with_name("web")
_SCRIPTS = ("data", "geometry", "style", "flat", "spatial", "traces", "viewer")


def page(results: Results, stills: list[Still]) -> bytes:
    sections = [(still.title, picture(still.title, still.data)) for still in stills[1:]]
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
        "still": picture(stills[0].title, stills[0].data),
        "summary": facts.table(facts.summary(results)),
        "sections": "\n".join(f"<h2>{title}</h2>\n{content}" for title, content in sections),
        "script": "\n".join((_WEB / f"{x}.js").read_text(encoding="utf-8") for x in _SCRIPTS),
    }
    encoded = _encoded(parts) | {b"plotly": _plotly()}
    viewer = Viewer(results, MAX_BYTES - sum(map(len, encoded.values())))
    if omissions := list(dict.fromkeys(results.left_out + viewer.omissions)):
        omissions = ["This page is thinned.", *omissions, "The result files hold everything."]
    content = json.dumps(viewer.content, allow_nan=False).replace("<", r"\u003c")
    encoded |= _encoded({"omissions": html.escape(" ".join(omissions)), "content": content})
    return re.sub(rb"\$(\w+)", lambda name: encoded[name[1]], (_WEB / "page.html").read_bytes())


def _encoded(parts: dict[str, str]) -> dict[bytes, bytes]:
    """A file's name may not be UTF-8."""
    return {name.encode(): text.encode(errors="replace") for name, text in parts.items()}


def picture(title: str, data: bytes) -> str:
    """An HTML image that holds its own data, which is a PNG or a JPEG."""
    image = Image.open(io.BytesIO(data))
    width, longest, kind = image.width // 2, _WIDEST_PICTURE, str(image.format).lower()
    while len(data) > _LARGEST_PICTURE:
        image.thumbnail((longest, longest))
        data, longest, kind = jpeg(image), longest * 3 // 4, "jpeg"
    source = f"data:image/{kind};base64,{base64.b64encode(data).decode()}"
    return f'<img alt="{html.escape(title)}" width="{width}" src="{source}">'


def _plotly() -> bytes:
    """The browser's half of the package. Its Python half is not needed."""
    found = importlib.util.find_spec("plotly")
    if not (found and found.origin):
        raise InputError("report.html needs Plotly. Install it with `pip install plotly`.")
    return (Path(found.origin).parent / "package_data/plotly.min.js").read_bytes()
