"""Making a folder's pictures and its report."""

import os
from pathlib import Path

from ..errors import warn
from ..storage.files import replace_file
from ..storage.folder import Folder
from . import facts
from .movie import movie
from .page import page, picture
from .pictures import Pictures
from .results import Results
from .sheet import png
from .stills import stills


def plot(folder: str | os.PathLike[str]) -> list[Path]:
    """Make every picture, the movie and report.html from a result folder. Returns their paths."""
    results = Results(Path(folder))
    for path in (results.folder / name for name in results.record["files"]):
        is_due = path.suffix in (".csv", ".vtkhdf") and results.record["status"] != "running"
        if is_due and not path.exists():
            warn(f"{path} is missing, so its pictures are left out.")
    pictures = stills(results)
    files = {still.file: still.data for still in pictures}
    if len(results.frames.times) > 1:
        files["movie.gif"] = movie(results)
    files = _without_foreign(results.folder, files | {"report.html": page(results, pictures)})
    Folder(results.folder).adopt(files)
    return _write(results.folder, files)


def summarise(folder: Path) -> None:
    """final.png, and a report with the pictures that are quick to make."""
    results = Results(folder, is_quick=True)
    pictures = stills(results)
    files = {pictures[0].file: pictures[0].data, "report.html": page(results, pictures)}
    _write(folder, _without_foreign(folder, files))


def for_notebook(folder: Path) -> str:
    """The last state and the summary, in HTML."""
    results, path = Results(folder), folder / "final.png"
    is_drawn = path.name in results.record["files"] and path.is_file()
    still = path.read_bytes() if is_drawn else png(Pictures(results).final())
    image = picture("Last state", still)
    style = "<style>.fhn-dolfinx td { text-align: left !important; white-space: pre-line }</style>"
    return f'{style}<div class="fhn-dolfinx">{image}{facts.table(facts.summary(results))}</div>'


def _without_foreign(folder: Path, files: dict[str, bytes]) -> dict[str, bytes]:
    for name in sorted(files.keys() - Folder(folder).own_files()):
        if os.path.lexists(folder / name):
            warn(f"{folder / name} is not this program's, and stays as it is.")
            del files[name]
    return files


def _write(folder: Path, files: dict[str, bytes]) -> list[Path]:
    for name, data in files.items():
        replace_file(folder / name, data)
    return [folder / name for name in files]
