"""Runs a demo, and fails unless rank 0 has reached every one of its assertions."""

import ast
import sys
from pathlib import Path

from mpi4py import MPI


class Noting(ast.NodeTransformer):
    def visit_If(self, node):
        """What needs the whole run is left to it."""
        return node if ast.unparse(node.test) == "not small" else self.generic_visit(node)

    def visit_Assert(self, node):
        unreached.add(node.lineno)
        return [ast.parse(f"_unreached.discard({node.lineno})").body[0], node]


unreached = set()
path, sys.argv = sys.argv[1], sys.argv[1:]
tree = Noting().visit(ast.parse(Path(path).read_text(encoding="utf-8")))
assert unreached, "the demo asserts nothing"
exec(
    compile(tree, path, "exec"), {"__name__": "__main__", "__file__": path, "_unreached": unreached}
)
assert MPI.COMM_WORLD.rank or not unreached, f"the assertions of lines {unreached} were skipped"
