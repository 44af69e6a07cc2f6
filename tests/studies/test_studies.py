import csv
import os
from pathlib import Path

import numpy as np
import pytest
import scipy.stats
from truth import QUICK_FLAGS

import torchfsim as fs
from torchfsim.runs.execution import sizing
from torchfsim.solvers.setup import layouts, shared
from torchfsim.studies.paper import reproduce
from torchfsim.studies.paper.claims import Claim, Rates

SWEEP = """
[sweep]
title = 'Costs $5 to $\\bad{'
x = "system.power_dbm"
[run]
drops = 5
[grid]
system.power_dbm = [10, "20"]
kind = [{ label = "=cmd()", surface.mobility = "fixed" }, { label = "_../[red]$x^$" }]
"""


def rows(path):
    with open(path, encoding="utf-8", newline="") as stream:
        return list(csv.DictReader(stream))


def test_a_sweep_pairs_its_drops_keeps_text_as_text_and_resumes(cli, refused):
    Path("s.toml").write_text(SWEEP, encoding="utf-16")
    words = ["sweep", "s.toml", *QUICK_FLAGS, "--out", "out"]
    code, out, _ = cli(*words)
    tidy, summary = rows("out/results.csv"), rows("out/summary.csv")
    assert code == 0 and "_../[red]$x^$" in out and sorted(os.listdir()) == ["out", "s.toml"]
    assert [row["kind"] for row in summary] == ["'=cmd()", "_../[red]$x^$"] * 2
    rates = np.array([float(row["sum_rate"]) for row in tidy]).reshape(4, 5)
    paired = scipy.stats.ttest_rel(rates[3], rates[2]).confidence_interval()
    assert (
        float(summary[3]["difference_low"]),
        float(summary[3]["difference_high"]),
    ) == pytest.approx(paired)
    assert rates[3] - rates[1] == pytest.approx(
        [2 * np.log2(10)] * 5, abs=0.3
    )  # so, the same drops
    assert (
        Path("out/figure.pdf").read_bytes().startswith(b"%PDF") and Path("out/figure.png").exists()
    )

    lost, *kept = sorted(Path("out").glob("points/*/chunks/*.npz"))
    stamps = [path.stat().st_mtime_ns for path in kept]
    lost.unlink()
    Path("s.toml").write_text(SWEEP.replace('"20"', "20.0, 30"))
    assert cli(*words)[0] == 0 and rows("out/results.csv")[:20] == tidy
    assert stamps == [path.stat().st_mtime_ns for path in kept]
    assert "holds another run" in refused(*words, "--seed", 1)
    Path("s.toml").write_text(SWEEP)
    assert "holds another sweep" in refused(*words)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("[system]\nusers = 2", "needs a [grid]"),
        ("[grid]\nsystem.usres = [1]", "did you mean 'system.users'"),
        ("[grid]\nsystem.users = 2", "must be a list"),
        ("[grid]\nsystem.users = []", "must be a list"),
        ("[grid]\nsystem.users = [2, '2']", "twice"),
        ("[grid]\nsurface.columns = [4, 90]", "at surface.columns = 90"),
        ("[grid]\nrun.seed = [1, 2]", "share the same drops"),
        ("[grid]\nsolver.init = ['random', 'none.npz']", "does not exist"),
        ("[grid]\nsystem.users = [1]\nk = [{ system.users = 2 }]", "two axes"),
        ("[grid]\nk = [{ label = 'a', panel = 'b' }]", "cannot name a panel"),
        ("[sweep]\nx = 'users'\n[grid]\nsystem.users = [2]", "sweep.x"),
        ("[sweep]\ntitel = 'a'\n[grid]\nsystem.users = [2]", "did you mean 'title'"),
        (
            "[grid]\n"
            + "".join(
                f"system.{key} = {list(range(1, 101))}\n"
                for key in ("users", "antennas", "power_dbm")
            ),
            "limit is 10,000",
        ),
    ],
)
def test_a_bad_sweep_is_refused_before_its_first_point(refused, text, cause):
    Path("s.toml").write_text(text)
    assert cause in refused("sweep", "s.toml", "--out", "out")
    assert not Path("out").exists()


def test_panels_share_the_cases_without_one_and_mark_what_is_not_passive(cli):
    Path("s.toml").write_text(
        "[grid]\nsystem.power_dbm = [0, 10]\nkind = [{ label = 'a' }, "
        "{ label = 'b', panel = 'Small', surface.atom_area_wavelengths2 = 0.1 }, "
        "{ label = 'c', panel = 'Large', surface.atom_area_wavelengths2 = 4 }]"
    )
    code, _, err = cli("sweep", "s.toml", "--solver.method", "zf", "--drops", 2, "--out", "out")
    assert code == 0 and err.count("not passive") == 1 and "at 2 of 6 points" in err
    drawn = {
        axes.get_title(): {line.get_gid(): line for line in axes.get_lines() if line.get_gid()}
        for axes in fs.plot("out").axes
    }
    assert {title: list(lines) for title, lines in drawn.items()} == {
        "(a) Small": ["a", "b"],
        "(b) Large": ["a", "c", "Not passive"],
    }
    large = drawn["(b) Large"]
    assert large["Not passive"].get_xydata() == pytest.approx(large["c"].get_xydata())


def test_a_verdict_follows_the_intervals_of_all_comparisons():
    noise = np.array([-1, 0, 1, np.nan] * 5)

    def verdict(*means):
        return Claim(1, "", {str(mean): Rates(mean + noise) for mean in means}).verdict()[:2]

    assert verdict(5, 2) == ("holds", "2")
    assert verdict(5, 0.1) == ("inconclusive", "0.1")
    assert verdict(5, 0.1, -2) == ("fails", "-2")
    assert verdict(0.5) == ("holds", "0.5") and verdict(0.5, 6, 7, 8)[0] == "inconclusive"


@pytest.mark.slow
def test_reproduce_computes_every_claim_from_its_own_data(cli, monkeypatch):
    monkeypatch.setitem(
        reproduce._QUICK,
        "ao",
        {"solver.iterations": 1, "solver.generations": 1, "solver.population": 4},
    )
    monkeypatch.setitem(
        reproduce._QUICK,
        "joint",
        reproduce._QUICK["ao"] | {"solver.iterations": 8, "solver.effort": "normal"},
    )
    monkeypatch.setattr(layouts, "ROUNDS", (layouts.Round(1, 3, 2),))
    monkeypatch.setitem(reproduce._QUICK_AXES, "atom", ("Area λ²/4", "Dipoles"))
    monkeypatch.setitem(shared._ROUNDS, "P", [shared.SharedRound(2, 1, layouts.SHORT_STEPS)])
    monkeypatch.setattr(sizing, "process_count", lambda *_: 1)  # helpers would lack these patches
    monkeypatch.setattr(layouts, "_remembered", layouts._remembered.__wrapped__)
    assert cli("reproduce", "--quick", "--drops", 2, "--out", "out")[0] == 0
    assert len(list(Path("out").glob("*/figure.pdf"))) == 13 and Path("out/practice.png").exists()
    found = {
        (row["method"], row["comparison"]): float(row["difference"])
        for row in rows("out/claims.csv")
        if row["figure"] != "5"
    }
    for method in ("ao", "joint"):
        means = {
            r["architecture"]: float(r["mean"])
            for r in rows(f"out/4-architectures-{method}/summary.csv")
            if r["atoms"] == "36"
        }
        assert found[method, "Whole − Fixed, compact"] == pytest.approx(
            means["Whole"] - means["Fixed, compact"]
        )
        means = {
            tuple(r.values())[:3]: float(r["mean"])
            for r in rows(f"out/2-power-{method}/summary.csv")
        }
        assert found[method, "K = 2 − K = 6, M = 8"] == pytest.approx(
            means["30", "2", "8"] - means["30", "6", "8"]
        )
    split = [float(r["difference"]) for r in rows("out/gain.csv") if r["case"] == "N = 36"]
    assert sum(split) == pytest.approx(found["joint", "Whole − Fixed, spread"]) and len(split) == 3
    assert "A quick run" in Path("out/claims.md").read_text(encoding="utf-8")


def test_bench_measures_every_row(cli):
    code, out, _ = cli(
        "bench", "--drops", 2, "--surface.columns", 2, "--surface.rows", 2, "--solver.iterations", 3
    )
    assert code == 0 and out.count("×") == 6 and "ao-refit" in out and "target" not in out


def test_a_point_that_finds_its_own_layouts_stores_them_and_equals_a_lone_run(cli):
    Path("s.toml").write_text("[grid]\nsystem.power_dbm = [0, 10]")
    assert cli("sweep", "s.toml", *QUICK_FLAGS, "--drops", 3, "--chunk", 3, "--out", "out")[0] == 0
    point = min(Path("out/points").iterdir())
    assert cli("solve", point / "config.toml", "--out", "alone")[0] == 0
    for name in ("portfolio.npz", "chunks/000000000.npz"):
        stored, alone = np.load(point / name), np.load(Path("alone", name))
        assert stored.files == alone.files
        for array in (name for name in stored.files if stored[name].dtype.kind != "U"):
            np.testing.assert_allclose(stored[array], alone[array], rtol=1e-6)
