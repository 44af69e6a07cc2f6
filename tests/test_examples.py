"""The gallery's scripts, at a small size."""

import re
import runpy
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

GALLERY = Path(__file__).parents[1] / "docs/examples"


@pytest.mark.parametrize("script", sorted(GALLERY.glob("*.py")), ids=lambda path: path.stem)
def test_an_example_prints_its_results_and_draws_its_figure(script, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", [script.name, "--small"])
    plt.switch_backend("agg")
    runpy.run_path(str(script))
    plt.close("all")
    lines = capsys.readouterr().out.splitlines()
    assert len(lines) > 1 and all(re.search(r": \d", line) and "nan" not in line for line in lines)
    assert Path(f"{script.stem}.png").stat().st_size > 5000
    assert f"({script.stem}.png)" in (GALLERY / "index.md").read_text(encoding="utf-8")
