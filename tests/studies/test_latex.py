"""Users' text in LaTeX tables."""

import shutil
import subprocess
from dataclasses import replace
from pathlib import Path

import pytest
from sweeps import STORED

import torchfsim as fs
from torchfsim.studies.plots.latex import latex_table
from torchfsim.studies.plots.latex_symbols import MATHS, TEXT
from torchfsim.studies.plots.latex_text import LatexText
from torchfsim.studies.sweeps.sweep_folder import open_sweep

pytestmark = pytest.mark.filterwarnings("ignore:the run holds results")
CONVERTED = {
    "σ, Δφ ≈ −µ": r"$\sigma$, $\Delta$$\varphi$ $\approx$ $-$$\mu$",
    "m², x₁, 3°": r"m${}^{2}$, x${}_{1}$, 3${}^\circ$",
    "Émile, ĥ, θ̂, ≠": r"\'{E}mile, \^{h}, $\hat{\theta}$, $\neq$",
    "a---b ''c'' ?`": r"a-{}-{}-b '{}'c'{}' ?\`{}",
    "1–2 ℃": r"1{--}2 ${}^\circ$C",
    r"\$5 $σx_σ$": r"\$5 $\sigma x_{\sigma}$",
    r"$P_\max^\mathrm{t}$": r"$P_{\max}^{\mathrm{t}}$",
    r"$\text{a_b %}\hspace{0.5}30\degree$": r"$\textrm{a\_b \%}\hspace{0.5em}30{}^\circ$",
}
OF_PACKAGES = r"$\mathbb{E}\|\boldsymbol{\theta}\| \lesssim \operatorname{tr}\dfrac{a}{b} \lhd 1$"


def table(title):
    sweep, _, data = open_sweep(STORED / "min-power-sweep-1")
    figure = sweep.figure.changed({"maths": True, "title": title, "x_label": title})
    return latex_table(replace(sweep, figure=figure), data)


@pytest.mark.parametrize(("typed", "expected"), CONVERTED.items())
def test_text_and_formulas_become_plain_latex(typed, expected):
    text = LatexText(maths=True)
    assert text(typed) == expected
    assert text.definitions() == []


def test_a_table_provides_the_commands_of_packages():
    written = table(OF_PACKAGES)
    assert OF_PACKAGES in written and "Load amsmath and amssymb" in written
    for name in ("mathbb", "boldsymbol", "lesssim", "operatorname", "dfrac"):
        assert written.index(rf"\providecommand{{\{name}}}") < written.index(r"\caption")


def test_letters_that_pdflatex_lacks_are_named():
    with pytest.warns(fs.FsimWarning, match="pdfLaTeX lacks Ж 流"):
        assert r"\else[U+6D41]\fi" in table("流 Ж")


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdfLaTeX")
@pytest.mark.filterwarnings("ignore:pdfLaTeX lacks")
@pytest.mark.parametrize("packages", ["", r"\usepackage{amsmath,amssymb}"])
def test_tables_compile(packages):
    letters = [letter for letter in (*MATHS, *TEXT) if letter != "$"]
    titles = [*CONVERTED, OF_PACKAGES, "流 Ж ą 😀", " ".join(letters), f"${' '.join(MATHS)}$"]
    lines = [r"\documentclass{article}", packages, r"\begin{document}", r"\listoftables"]
    lines += [*map(table, titles), r"\end{document}"]
    Path("paper.tex").write_text("\n".join(lines), encoding="utf-8")
    for _ in range(2):  # the second run reads the captions back, for the list of tables
        command = ["pdflatex", "-halt-on-error", "-interaction=nonstopmode", "paper.tex"]
        done = subprocess.run(command, capture_output=True, text=True, errors="replace")
        assert done.returncode == 0, done.stdout[-2000:]
