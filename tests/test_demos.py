from pathlib import Path

import numpy as np
import pytest
from PIL import Image
from support import ROOT, python


@pytest.mark.slow
@pytest.mark.parametrize("ranks", [1, pytest.param(2, marks=pytest.mark.mpi)])
@pytest.mark.parametrize("demo", sorted(path.name for path in (ROOT / "demos").glob("*.py")))
def test_a_demo_holds_its_assertion_and_ends_in_a_picture(demo, ranks):
    assert "assert " in (ROOT / "demos" / demo).read_text(encoding="utf-8")
    python(ROOT / "demos" / demo, "--small", ranks=ranks)
    pictures = list(Path("results").rglob("*.png"))
    assert pictures
    assert all(np.std(Image.open(path)) > 10 for path in pictures)
