"""Users' own channel models, and the random numbers for them."""

from pathlib import Path

import numpy as np
import pytest
import scipy.stats
import torch
from truth import small

import torchfsim as fs
from torchfsim.runs.execution import sizing

pytestmark = [
    pytest.mark.filterwarnings("ignore:the model is not passive"),
    pytest.mark.usefixtures("fresh_registry"),
]


def rays(asked=None):
    """A closure, so that it travels to other processes by value."""

    def model(config, drops):
        if asked is not None:
            asked.append((config.run.seed, drops.tolist()))
        random, paths = fs.Random(config.run.seed, drops), config.options.paths
        directions = torch.nn.functional.normalize(random.normal("directions", paths, 3), dim=-1)
        gains = 1e-5 * random.complex_normal("gains", config.system.users, paths)
        return fs.Channels(directions, gains)

    return model


def register(model):
    fs.register_channel_model("rays", model, options={"paths": 3})


def with_rays(**settings):
    return small(**({"channel__model": "rays", "solver__method": "zf"} | settings))


def test_random_numbers_follow_their_laws_and_depend_only_on_seed_name_and_drop():
    random = fs.Random(7, torch.arange(4000))
    samples = random.uniform("a"), random.normal("a"), random.complex_normal("a").abs().square()
    for sample, law in zip(samples, ("uniform", "norm", "expon"), strict=True):
        assert scipy.stats.kstest(sample, law).pvalue > 0.01
    others = random.uniform("b"), fs.Random(8, torch.arange(4000)).uniform("a")
    assert (torch.stack([*samples, *others]).corrcoef() - torch.eye(5)).abs().max() < 0.06
    assert torch.equal(fs.Random(7, [5, 6]).normal("a", 2, 3), random.normal("a", 4, 3)[5:7, :2])


@pytest.mark.parametrize("where", ["here", "helpers", "dask"])
@pytest.mark.slow
def test_a_run_stores_the_models_channels_resumes_and_opens_without_it(
    where, monkeypatch, fresh_registry, cli
):
    register(rays())
    if where == "helpers":
        monkeypatch.setattr(sizing, "process_count", lambda *_: 2)
    config = with_rays(run__drops=6, run__chunk=2, options__paths=5)
    truth = rays()(config, torch.arange(6))
    summary = fs.run(config, "run", workers=1 if where == "dask" else None)
    Path("run/chunks/000000002.npz").unlink()
    fs.run(config, "run")
    fresh_registry()

    given = fs.solve(small(solver__method="zf"), truth)
    torch.testing.assert_close(fs.load_run("run")[1].sum_rate, given.sum_rate)
    snr = 9 * truth.gains.abs().square().sum(2).mean(1).median() / config.system.noise_w
    assert summary["problem"]["median_snr_db"] == pytest.approx(10 * np.log10(snr.item()))
    torch.testing.assert_close(fs.RunDataset("run")[3]["gains"], truth.gains[3])
    assert cli("export", "run", "a.npz")[0] == cli("evaluate", "run/config.toml", "a.npz")[0] == 0
    np.testing.assert_allclose(np.load("a.npz")["gains"], truth.gains)
    assert cli("plot", "run", "--kind", "beams")[0] == 0
    with pytest.raises(fs.InputError, match="register_channel_model"):
        fs.solve(fs.load_run("run")[0])


def test_a_model_follows_a_swept_setting_and_option():
    register(rays())
    Path("s.toml").write_text("[grid]\nsystem.users = [1, 2]\noptions.paths = [2, 4]")
    base = {"channel.model": "rays", "solver.method": "zf", "surface.layers": 1, "run.drops": 2}
    rows = fs.sweep("s.toml", "out", base)
    shapes = [fs.RunDataset(Path("out", row["folder"]))[0]["gains"].shape for row in rows]
    assert shapes == [(1, 2), (1, 4), (2, 2), (2, 4)]


def test_joint_prepares_on_the_model_as_on_the_same_channels_given():
    register(rays())
    config = with_rays(solver__method="joint", solver__effort="quick")
    given = fs.solve(small(solver__effort="quick"), fs.draw_channels(config))
    torch.testing.assert_close(fs.solve(config).sum_rate, given.sum_rate)


def test_a_shared_design_is_fitted_on_other_drops_of_the_model_if_it_has_any():
    asked = []
    register(rays(asked))
    config = with_rays(solver__shared="P", solver__effort="quick", solver__order="PB", run__seed=5)
    assert "none of which is scored" in fs.run(config, "run")["shared_fitted_on"]
    assert [seed != 5 for seed, drops in asked if len(drops) > 4] == [True]

    table = fs.draw_channels(config)
    register(lambda config, drops: table[drops[0] : drops[-1] + 1])
    assert "4 given drops, which are scored too" in fs.run(config, "table")["shared_fitted_on"]


def test_a_model_gets_the_far_feed_and_the_listeners_that_the_settings_describe():
    register(rays())
    fs.register_objective("heard", lambda link: link.listener_channel[:, 1, 0].imag, of="link")
    settings = {"channel__link": "far", "channel__listener_bearings_deg": "10; -40,5"}
    config = with_rays(solver__objective="heard", **settings)
    fs.run(config, "run")
    result, rician = fs.load_run("run")[1], fs.solve(config.replace({"channel.model": "rician"}))
    torch.testing.assert_close(result.objective, rician.objective, atol=0, rtol=1e-9)
    torch.testing.assert_close(result.sum_rate, fs.solve(with_rays(channel__link="far")).sum_rate)


def test_one_bad_drop_fails_alone_even_as_a_whole_chunk():
    def model(config, drops):
        channels = rays()(config, drops)
        channels.gains[drops == 9] = torch.nan
        return channels

    register(model)
    assert (~fs.solve(with_rays(run__drops=11, run__chunk=1)).ok).nonzero().tolist() == [[9]]


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda c, drops: c.gains, "must return torchfsim.Channels, not Tensor"),
        (lambda c, drops: c[:3], "returned 3 drops when asked for 8"),
        (lambda c, drops: c.replace(gains=c.gains[:, :1]), "'rays': gains has shape"),
        (
            lambda c, drops: c.replace(directions=c.directions * (1 + (drops > 8))[:, None, None]),
            "unit vectors, but path 0 of drop 9",
        ),
        (lambda c, drops: c.replace(feed=torch.ones(9, 2)), "'rays': feed: a given matrix"),
        (
            lambda c, drops: c.replace(direct=c.gains[..., :2]) if drops[0] > 7 else c,
            "All drops need the same shapes",
        ),
        (lambda c, drops: fs.draw_channels(with_rays()), "it draws from itself"),
        (lambda c, drops: 1 / 0, r"test_channel_models.py:\d+ with ZeroDivisionError"),
    ],
)
def test_a_faulty_model_is_named(change, cause):
    register(lambda config, drops: change(rays()(config, drops), drops))
    with pytest.raises((fs.InputError, fs.RunError), match=cause):
        fs.run(with_rays(run__drops=10, run__chunk=2), "run")


@pytest.mark.parametrize(
    ("factor", "doubt"),
    [(lambda: 1e5, "units are probably wrong"), (lambda: 1 + torch.rand(1), "torchfsim.Random")],
)
def test_a_doubtful_model_gets_a_warning(factor, doubt):
    register(lambda config, drops: rays()(config, drops).scaled(factor()))
    with pytest.warns(fs.FsimWarning, match=doubt):
        fs.solve(with_rays())


def test_a_model_and_a_file_exclude_each_other():
    register(rays())
    with pytest.raises(fs.InputError, match="both give the channels"):
        fs.solve(with_rays(run__channels="a.npz"))
