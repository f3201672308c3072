"""The manual is true: its commands run, and its reference is complete."""

import re
import shlex
import tomllib
from pathlib import Path

import pytest
from support import ROOT, command, python

import fhn_dolfinx as fhn
from fhn_dolfinx.case.validation import all_keys
from fhn_dolfinx.geometry.readers import _READERS, _XDMF, MASKS
from fhn_dolfinx.model.presets import PRESETS

PAGES = {path.name: path for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]}
BLOCK = re.compile(r"(?:<!-- ([\w ]+) -->\n)?```(\w+)\n(.*?)```", re.DOTALL)
LINK = re.compile(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)")


def text_of(page):
    return PAGES[page].read_text(encoding="utf-8")


def run_line(line, status):
    words, ranks = shlex.split(line, comments=True), 1
    if words[0] == "mpirun":
        words, ranks = words[3:], int(words[2])
    {"fhn-dolfinx": command, "python": python}[words[0]](*words[1:], ranks=ranks, status=status)


@pytest.mark.slow
@pytest.mark.mpi
def test_all_pages_run_in_order_in_one_folder():
    for folder in ("meshes", "demos", "benchmarks"):
        Path(folder).symlink_to(ROOT / folder)
    pages = re.findall(r"^\| \[.*\]\(docs/(.*\.md)\)", text_of("README.md"), re.MULTILINE)
    for mark, language, code in BLOCK.findall("".join(map(text_of, ["README.md", *pages]))):
        if mark in ("slow", "installs"):
            continue
        if language == "toml":
            path = Path(re.match(r"# (\S+\.toml)", code)[1])
            assert not path.exists()
            path.write_text(code, encoding="utf-8")
            fhn.load_case(path)
        elif language == "python":
            python("-c", code)
        else:
            for line in code.splitlines():
                run_line(line, status=int(mark.removeprefix("status ") or 0))


@pytest.mark.parametrize("page", PAGES)
def test_links_lead_somewhere(page):
    for name, anchor in LINK.findall(text_of(page)):
        target = PAGES[page].parent / name if name else PAGES[page]
        assert target.exists(), name
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


def test_the_readme_lists_every_page():
    assert all(f"(docs/{page})" in text_of("README.md") for page in PAGES.keys() - {"README.md"})


def test_the_reference_has_every_key_and_no_other():
    reference = text_of("case-file.md").partition("## Keys")[2]
    cells = re.findall(r"^\| (`[^|]*)\|", reference, re.MULTILINE)
    tables = re.findall(r"^### `\[+(\w+)", reference, re.MULTILINE)
    assert {*re.findall(r"`(.*?)`", "".join(cells)), *tables} == set(all_keys())


def test_presets_formats_and_names_are_documented():
    assert all(
        f"`{name}`" in text_of("cell-models.md") for name in PRESETS if PRESETS[name].is_cell
    )
    for name, preset in filter(lambda pair: not pair[1].is_cell, PRESETS.items()):
        values = [f"{key} = {value:g}" for key, value in preset.parameters.items()]
        assert all(x in text_of("models.md") for x in [name, *preset.reaction.values(), *values])
    assert all(
        f"`{suffix}`" in text_of("meshes.md") for suffix in {*_READERS, *_XDMF, *MASKS} - {".hdf5"}
    )
    assert all(f"`{name}" in text_of("results.md") for name in fhn.__all__)


def test_the_stored_schema_is_current():
    assert command("schema") == (ROOT / "docs/case.schema.json").read_text(encoding="utf-8")


def test_installing_without_the_wheel_misses_no_dependency():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    names = [re.match(r"[\w-]+", entry)[0] for entry in project["dependencies"][1:]]
    assert f"pip install {' '.join(names)}\n" in text_of("installation.md")
    assert all(f"- {name}" in (ROOT / "environment.yml").read_text() for name in names)
