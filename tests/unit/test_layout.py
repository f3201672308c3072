"""Data flows one way: a package imports only from those before it."""

import ast
import importlib.util
import re

from support import ROOT, python

PACKAGE = ROOT / "fhn_dolfinx"
MANUAL = (ROOT / "docs/architecture.md").read_text(encoding="utf-8")
ORDER = re.findall(r"^\| `(\w+)(?:/|\.py)` \|", MANUAL, re.MULTILINE)


def imports(path):
    """The dotted names that a file takes from this package, within functions too."""
    package = ".".join(path.relative_to(ROOT).parent.parts)
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        names = [alias.name for alias in node.names] if isinstance(node, ast.Import) else []
        if isinstance(node, ast.ImportFrom):
            module = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
            names = [f"{module}.{alias.name}" for alias in node.names]
        yield from (name.split(".")[1:] for name in names if name.startswith("fhn_dolfinx."))


def sources():
    for path in PACKAGE.rglob("*.py"):
        if not (part := path.relative_to(PACKAGE).with_suffix("").parts[0]).startswith("__"):
            yield part, path


def test_the_manual_lists_every_package():
    assert sorted(ORDER) == sorted({part for part, _ in sources()})


def test_imports_go_one_way():
    backwards = [
        (str(path), target)
        for part, path in sources()
        for target, *_ in imports(path)
        if target != "__version__" and ORDER.index(target) > ORDER.index(part)
    ]
    assert not backwards


def test_no_private_name_is_imported():
    """Ruff's SLF001 does the same for attributes."""
    names = [name for _, path in sources() for name in imports(path)]
    assert len(names) > 100 and not [name for name in names if re.match(r"_[^_]", name[-1])]


def test_private_parts_of_dolfinx_serve_only_where_nothing_public_does():
    """To number the nodes, and to say which rank gets a cell."""
    pattern = re.compile(r"dolfinx\.cpp|_cpp_object")
    users = {path.name for _, path in sources() if pattern.search(path.read_text(encoding="utf-8"))}
    assert users == {"numbering.py", "domain.py"}


def test_a_case_loads_without_mpi():
    script = "import sys, fhn_dolfinx as f; f.load_case('spiral'); print('mpi4py' in sys.modules)"
    assert python("-c", script).strip() == "False"
