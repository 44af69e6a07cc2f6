"""Settings that users declare for their own code."""

import json
import re
from pathlib import Path

import pytest
import torch
from truth import SMALL_FLAGS, small

import torchfsim as fs

pytestmark = pytest.mark.filterwarnings("ignore:the model is not passive")


def backed_off(config, channels, start):
    return start.replace(precoder=start.precoder * config.options.share**0.5)


@pytest.fixture(autouse=True)
def with_options(fresh_registry):
    options = {"share": fs.Option(0.5, "Of the power", least=0, most=1), "steps": 3, "loud": False}
    options["rule"] = fs.Option("mean", choices=("mean", "worst"))
    fs.register_method("mine", backed_off, options=options)


def spent(result):
    return result.precoder.abs().square().sum((1, 2)).mean().item()


def test_an_option_has_its_default_and_is_set_by_python_a_file_and_a_flag(cli):
    assert spent(fs.solve(small(solver__method="mine"))) == pytest.approx(0.5)
    assert spent(fs.solve(small(solver__method="mine", options__share=0.1))) == pytest.approx(0.1)
    Path("a.toml").write_text("solver.method = 'mine'\n[options]\nshare = 0.2\nsteps = 9\n")
    flags = ["--options.steps", 7, "--options.loud", "true", "--drops", 2, "--out", "run"]
    assert cli("solve", "a.toml", *SMALL_FLAGS, *flags)[0] == 0
    config, result = fs.load_run("run")
    assert dict(config.options) == {"share": 0.2, "steps": 7, "loud": True, "rule": "mean"}
    assert spent(result) == pytest.approx(0.2 * config.system.power_w)
    assert cli("solve", "run/config.toml", "--out", "run")[0] == 0
    assert re.search(r"options.share +0.5 +Of the power", cli("settings")[1])


@pytest.mark.parametrize(
    ("key", "value", "cause"),
    [
        ("options.shar", 1, "did you mean 'share'"),
        ("solver.steps", 1, "did you mean 'options.steps'"),
        ("options.share", 2, "must be at most 1"),
        ("options.share", "nan", "must be a finite number"),
        ("options.steps", 0.5, "must be a valid integer"),
        ("options.steps", True, "must not be true or false"),
        ("options.rule", "wurst", "did you mean 'worst'"),
    ],
)
@pytest.mark.parametrize("method", ["mine", "zf"])
def test_a_bad_value_or_a_typo_is_named(method, key, value, cause):
    with pytest.raises(fs.InputError, match=cause):
        small(solver__method=method).replace({key: value})


@pytest.mark.parametrize("options", [{"copy": 1}, {"a b": 1}, {"a": [1]}, {"a": None}, ["a"]])
def test_a_bad_declaration_is_refused(options):
    with pytest.raises(fs.InputError):
        fs.register_method("other", backed_off, options=options)


def test_code_that_shares_a_name_keeps_its_own_default_unless_both_are_used():
    fs.register_objective(
        "scaled", lambda rates, config: config.options.share * rates.sum(1), options={"share": 3.0}
    )
    config = small(solver__method="zf", solver__objective="scaled")
    result = fs.solve(config)
    torch.testing.assert_close(result.objective, 3 * result.sum_rate)
    with pytest.raises(fs.InputError, match=r"defaults 0\.5 and 3\.0; set it"):
        config.replace({"solver.method": "mine"})
    with pytest.raises(fs.InputError, match="at most 1"):
        fs.solve(config.replace({"options.share": 2}).replace({"solver.method": "mine"}))


def test_a_run_without_options_is_stored_as_if_none_were_registered(fresh_registry):
    folder = fs.run(small(solver__method="zf"))["folder"]
    assert "options" not in Path(folder, "config.toml").read_text()
    assert "options" not in json.dumps(json.loads(Path(folder, "run.json").read_text()))
    fresh_registry()
    assert fs.run(small(solver__method="zf"))["folder"] == folder


def test_a_changed_default_is_another_run():
    config = small(solver__method="mine")
    fs.run(config, "run")
    fs.register_method("mine", backed_off, options={"share": 0.25})
    with pytest.raises(fs.InputError, match=r"options\.share is 0\.5 there and 0\.25 here"):
        fs.run(config, "run")


def test_an_option_is_swept_and_the_sweep_opens_without_the_code(fresh_registry):
    Path("s.toml").write_text("[grid]\noptions.share = [0.25, 1]\nsolver.method = ['mine', 'mmse']")
    base = {"surface.columns": 2, "surface.rows": 2, "surface.layers": 1, "run.drops": 2}
    quarter, same, whole, mmse = (row["mean"] for row in fs.sweep("s.toml", "out", base))
    assert quarter < whole == pytest.approx(mmse) and same == mmse
    fresh_registry()
    assert fs.sweep_table("out")["options.share"].tolist() == [0.25, 0.25, 1, 1]
    assert fs.plot("out").axes[0].get_xlabel() == "Share"
