"""The notebooks, cell by cell and at a small size."""

import json
from pathlib import Path

import pytest

TUTORIALS = Path(__file__).parents[1] / "docs/tutorials"
pytestmark = pytest.mark.filterwarnings("ignore::torchfsim.FsimWarning")


def executed(name, **sizes):
    """The notebook's variables. ``sizes`` replace those of its cell of parameters."""
    notebook, names = json.loads((TUTORIALS / name).read_text(encoding="utf-8")), {}
    assert notebook["metadata"]["accelerator"] == "GPU"
    for cell in notebook["cells"]:
        tags = cell["metadata"].get("tags", [])
        if cell["cell_type"] == "code" and "interactive" not in tags:
            exec("".join(cell["source"]), names)
        if "parameters" in tags:
            assert sizes.keys() <= names.keys()
            names |= sizes
    return names


def test_the_first_goes_from_a_solve_to_a_figure(capsys):
    names = executed("1-from-a-solve-to-a-figure.ipynb", DROPS=4, SIDE=2, ITERATIONS=1)
    assert f"by hand {names['result'].sum_rate.mean():.1f}" in capsys.readouterr().out
    assert Path("gain.pdf").stat().st_size > 1000 and any(Path("runs/ao").glob("**/events.*"))


def test_the_second_trains_a_rule_and_seeds_the_solvers_with_it(fresh_registry):
    names = executed("2-your-own-network.ipynb", STEPS=4, TUNING_STEPS=1, SIDE=3, DROPS=2)
    seeded = names["seeded"]["ao"]
    assert seeded["trained"].mean() > seeded["random"].mean()
    assert names["record"]["step"] == 4 and Path("runs/time/figure.png").stat().st_size > 5000
