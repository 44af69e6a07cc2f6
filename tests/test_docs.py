import re
import shlex
import shutil
import subprocess
import tomllib
from pathlib import Path

import pytest

import torchfsim as fs
from torchfsim.config import SETTINGS
from torchfsim.studies.sweeps.sweep_file import read_sweep
from train import settings as training

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]


def text(page):
    return page.read_text(encoding="utf-8")


def blocks(page, language):
    found = re.findall(rf"(<!-- not run.*?-->\n)?```{language}\n((?s:.*?))```", text(page))
    return [code for skipped, code in found if not skipped]


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python")], ids=lambda p: p.name)
def test_python_examples_run_and_print_numbers(page, capsys, fresh_registry):
    names = {}
    for code in blocks(page, "python"):
        exec(code, names)
        printed = capsys.readouterr().out
        assert re.search(r"\d", printed) and "nan" not in printed


@pytest.mark.parametrize("code", [code for page in PAGES for code in blocks(page, "toml")])
def test_toml_examples_are_valid(code):
    Path("example.toml").write_text(code, encoding="utf-8")
    if "grid" in tomllib.loads(code):
        assert len(read_sweep("example.toml").points()) > 1
    else:
        assert training.load("example.toml", {})[0] != fs.Config(solver={"method": "joint"})


def test_every_setting_and_public_name_is_documented():
    page = text(ROOT / "docs/settings.md") + text(ROOT / "docs/learned.md")
    for key, field in (SETTINGS | training.BuiltInTraining.model_fields).items():
        default = "" if field.default in (None, "") else f"`{field.default}`"
        assert f"| `{key.rpartition('.')[2]}` | {default} | {field.description} |" in page
    assert [name for name in fs.__all__ if f"`{name}" not in text(ROOT / "docs/python.md")] == []
    assert set(fs.__all__) <= set(
        re.findall(r"::: (?:torchfsim\.)?(\w+)", text(ROOT / "docs/api.md"))
    )


def test_links_lead_somewhere():
    for page in PAGES:
        for target in re.findall(r"\]\((?!http)([^)#]+)", text(page)):
            assert (page.parent / target).exists(), f"{page.name}: {target}"


@pytest.mark.skipif(not shutil.which("octave"), reason="needs Octave")
def test_the_matlab_example_runs_in_octave_and_its_rates_agree(cli):
    def octave(code):
        Path("script.m").write_text(code)
        return subprocess.run(["octave", "-qf", "script.m"], capture_output=True, text=True).stdout

    page = ROOT / "docs/channels.md"
    before, after = blocks(page, "matlab")
    octave(before)
    for line in blocks(page, "sh")[0].splitlines():
        code, _, err = cli(*shlex.split(line)[1:])
        assert code == 0 and "warning" not in err
    theirs, ours = re.findall(r"\d+\.\d+", octave(after))
    assert float(theirs) == pytest.approx(float(ours), abs=2e-6)
