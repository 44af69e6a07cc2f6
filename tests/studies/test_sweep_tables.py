import re
import shutil
from pathlib import Path

import numpy as np
import pytest
import scipy.stats
from sweeps import SMALL, STORED, rows, solved

import torchfsim as fs

pytestmark = pytest.mark.filterwarnings("ignore:the run holds results of")


def test_columns_have_their_types_and_the_files_numbers(tmp_path):
    out = solved(
        tmp_path,
        """solver.method = "zf"
        [grid]
        system.power_dbm = [10]
        system.users = [1, 2]
        atoms = [{ label = 4 }]
        kind = [{ label = "=cmd()" }, { label = "7", surface.mobility = "fixed" }]
        """,
    )
    for name in ("summary", "results"):
        table, written = fs.sweep_table(out, name), rows(out / f"{name}.csv")
        assert list(table) == list(written[0])
        assert [column.dtype.kind for column in table.values()][:5] == list("fiiUi")
        assert set(table["kind"]) == {"=cmd()", "7"}
        for key in (key for key in table if table[key].dtype.kind != "U"):
            np.testing.assert_array_equal(table[key], [float(row[key]) for row in written])
    assert fs.sweep(tmp_path / "s.toml", out)[0]["system.users"] == "1"
    assert fs.sweep_table(out, "convergence")["iteration"].dtype.kind == "i"
    with pytest.raises(fs.InputError, match="must be one of summary"):
        fs.sweep_table(out, "drops")


def test_a_stored_sweep_gives_its_table():
    table = fs.sweep_table(STORED / "min-power-sweep-1")
    assert table["outages"].tolist() == [0, 2] and table["objective_unit"].tolist() == ["dBm"] * 2
    assert table["objective_mean"] == pytest.approx([5.389738543891724, 28.96661413101209])
    assert np.isnan(table["objective_high"][1])


def test_the_printed_table_has_the_objectives_interval_and_paired_difference(cli):
    Path("s.toml").write_text(
        SMALL + "solver = { method = 'ga', objective = 'max-min', iterations = 2 }\n"
        "[grid]\nsystem.power_dbm = [30, 40]\nsystem.users = [1, 2]"
    )
    code, out, _ = cli("sweep", "s.toml", "--out", "out")
    values = np.array([float(r["objective_value"]) for r in rows("out/results.csv")]).reshape(4, 5)
    printed = out.splitlines()[1:5]
    assert code == 0 and ["reference" in line for line in printed] == [True, False] * 2
    found = re.findall(r"(\S+) ± (\S+)", printed[3])
    for (mean, half), sample in zip(found[:2], (values[3], values[3] - values[2]), strict=True):
        low, high = scipy.stats.ttest_1samp(sample, 0).confidence_interval()
        assert (float(mean), float(half)) == pytest.approx(
            (sample.mean(), (high - low) / 2), abs=0.005
        )


def test_a_difference_of_powers_is_in_decibels(cli):
    shutil.copytree(STORED / "min-power-sweep-1", "old")
    out = cli("sweep", STORED / "min-power-sweep-1.toml", "--out", "old")[1]
    assert "5.39 ± 8.73 dBm" in out and "+27.00 dB " in out and "outages" in out
