"""Each demo checks a value of its own, and draws."""

from pathlib import Path

import numpy as np
import pytest
from PIL import Image
from support import HELPERS, ROOT, python

DEMOS = sorted(path.name for path in (ROOT / "demos").glob("*.py"))
ON_TWO_RANKS = ("fibrosis.py", "stability.py", "sweep.py", "ventricle.py")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("demo", "ranks"),
    [(x, 1) for x in DEMOS] + [pytest.param(x, 2, marks=pytest.mark.mpi) for x in ON_TWO_RANKS],
)
def test_a_demo_holds_its_assertion_and_ends_in_a_picture(demo, ranks):
    python(HELPERS / "run_demo.py", ROOT / "demos" / demo, "--small", ranks=ranks)
    pictures = list(Path("results").rglob("*.png"))
    assert pictures
    assert all(np.std(Image.open(path)) > 10 for path in pictures)
