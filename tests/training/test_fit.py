"""``fs.train.fit`` on a user's own module."""

import errno
import warnings
from pathlib import Path

import pytest
import safetensors.torch
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from truth import small

import torchfsim as fs

SHORT = {"steps": 6, "batch": 8, "validate_every": 3, "validation_drops": 16, "learning_rate": 0.03}
CONFIG = small(
    surface__mobility="fixed", surface__layout="compact", channel__waves=4, solver__work=2
)


class Focus(torch.nn.Module):
    """In float32 and for any size: each atom of the last layer mixes the users' channels."""

    def __init__(self, dropout=0.0):
        super().__init__()
        self.mix = torch.nn.Linear(2, 2)
        self.dropout = torch.nn.Dropout(dropout)
        with torch.no_grad():
            self.mix.weight.copy_(torch.tensor([[1, 0.2], [0.2, 1]]))
            self.mix.bias.fill_(0.1)

    def forward(self, config, channels):
        surface = config.surface
        grid = fs.project(
            config, channels.directions.new_zeros(1, surface.layers, surface.atoms, 3)
        )
        users = fs.last_layer_channel(config, channels, grid).sgn().sum(1)
        x, y = self.mix(self.dropout(torch.view_as_real(users))).unbind(-1)
        return fs.Design(
            torch.nn.functional.pad(y.atan2(x)[:, None], (0, 0, surface.layers - 1, 0))
        )


def fit(network, out="out", config=CONFIG, **changes):
    return fs.train.fit(config, network, out, **SHORT | changes)


def curve(folder, tag):
    return {e.step: e.value for e in EventAccumulator(str(folder)).Reload().Scalars(tag)}


def same_weights(first, second):
    return all(map(torch.equal, first.state_dict().values(), second.state_dict().values()))


def validation_rate(config, **settings):
    """Of a solve on the drops that a training validates on."""
    drops = fs.draw_channels(config, 16, seed=2**64 + config.run.seed)
    with warnings.catch_warnings(action="ignore"):
        return float(fs.solve(config.replace(settings), drops).sum_rate.mean())


def test_a_module_in_float32_is_trained_compared_stored_and_registered(fresh_registry, capsys):
    network, state = Focus(), torch.get_rng_state()
    record = fit(network, steps=30, validate_every=10, learning_rate=0.2)
    assert torch.equal(torch.get_rng_state(), state) and not network.training
    assert record["step"] == 30 and record["best_rate"] > record["untrained_rate"] + 0.2
    search = validation_rate(CONFIG, **{"solver.init": "search", "solver.iterations": 0})
    assert record["search_rate"] == pytest.approx(search)
    assert record["joint_rate"] == pytest.approx(validation_rate(CONFIG))

    ours = curve("out/tensorboard", "validation/sum_rate")
    assert list(ours) == [0, 10, 20, 30] and ours[0] == pytest.approx(record["untrained_rate"])
    assert max(ours.values()) == pytest.approx(record["best_rate"])
    level = curve("out/tensorboard/search", "validation/sum_rate")
    assert {0, 30} <= level.keys() and level == pytest.approx(dict.fromkeys(level, search))
    lines = capsys.readouterr().out.splitlines()[-4:]
    assert [line.split()[0] for line in lines] == ["trained", "untrained", "search", "joint"]
    assert all("ms a drop" in line for line in lines[:3]) and f"{search:.2f}" in lines[2]

    loaded = Focus()
    loaded.load_state_dict(safetensors.torch.load_file("out/best.safetensors"))
    assert same_weights(loaded, network)
    fs.register_start("mine", loaded)
    seeded = validation_rate(CONFIG, **{"solver.init": "mine", "solver.order": "B"})
    assert seeded == pytest.approx(record["best_rate"], rel=0.005)
    with pytest.raises(fs.InputError, match="module of your own"):
        fs.solve(CONFIG.replace({"solver.init": "out/best.safetensors"}))


@pytest.mark.parametrize(
    "settings",
    [
        {"channel.pilot_patterns": 6, "channel.coherence_symbols": 50},
        {"channel.estimation_nmse": 0.01, "surface.phase_error_deg": 5, "surface.phase_bits": 3},
        {"system.precoder_csi": "measured", "surface.position_error_m": 1e-4},
        {"system.user_antennas": 2, "channel.link": "far", "system.power_dbm": 60},
    ],
    ids=str,
)
def test_the_validation_rate_is_what_a_run_reports_for_that_start(fresh_registry, settings):
    config = CONFIG.replace(settings)
    network = Focus().double()
    record = fit(network, config=config, steps=1)
    fs.register_start("mine", network)
    seeded = validation_rate(
        config, **{"solver.init": "mine", "solver.order": "B", "solver.work": 16}
    )
    assert record["best_rate"] == pytest.approx(seeded, rel=0.02)


def test_the_network_sees_the_estimate_and_the_loss_the_truth():
    config, seen = CONFIG.replace({"channel.estimation_nmse": 0.25}), {}

    class Watched(Focus):
        def forward(self, config, channels):
            seen["known"] = channels.gains
            return super().forward(config, channels)

    def loss(config, channels, design):
        seen["true"] = channels.gains
        return -fs.sum_rate(config, channels, design.positions, design.phases, design.precoder)

    fit(Watched(), config=config, loss=loss, steps=0)
    true = fs.draw_channels(config, 16, seed=2**64).gains[8:].to(torch.complex64)
    assert (
        torch.equal(seen["true"], true) and 0.3 < (seen["known"] - true).norm() / true.norm() < 0.7
    )


def test_a_loss_of_ones_own_picks_the_best_weights_and_may_run_the_blocks():
    def lowest_rate(config, channels, design):
        design = fs.ao.update_phases(config, channels, design, penalty=5, refit=True)
        return fs.sum_rate(config, channels, design.positions, design.phases, design.precoder)

    record = fit(Focus(), loss=lowest_rate, steps=4, validate_every=2, learning_rate=0.1)
    losses = curve("out/tensorboard", "validation/loss")
    assert record["best_loss"] == pytest.approx(min(losses.values())) and record["best_step"] > 0


def test_several_scenarios_take_turns_and_are_each_validated():
    configs = [CONFIG, CONFIG.replace({"system.users": 1, "surface.columns": 2})]
    users = []

    class Watched(Focus):
        def forward(self, config, channels):
            users.extend([channels.gains.shape[1]] if self.training else [])
            return super().forward(config, channels)

    record = fit(Watched(), config=configs, steps=4)
    assert users == [2, 1, 2, 1]
    first, second = (entry["best_rate"] for entry in record["scenarios"])
    assert first > second and record["best_rate"] == pytest.approx((first + second) / 2)
    assert len(curve("out/tensorboard/joint", "validation/sum_rate 2: users=1, columns=2")) == 5


def test_it_resumes_bit_for_bit_with_dropout_and_goes_on_with_more_steps():
    def interrupt(step, _):
        if step == 5:
            raise KeyboardInterrupt

    whole, broken, steps = Focus(0.2), Focus(0.2), []
    fit(whole, "whole")
    with pytest.raises(KeyboardInterrupt):
        fit(Focus(0.2), "broken", progress=interrupt)
    with warnings.catch_warnings(action="error", category=fs.FsimWarning):
        fit(broken, "broken", progress=lambda step, _: steps.append(step))
    first, second = (
        safetensors.torch.load_file(f"{x}/last.safetensors") for x in ("whole", "broken")
    )
    assert steps == [4, 5, 6] and all(torch.equal(first[name], second[name]) for name in first)
    assert same_weights(whole, broken)
    assert fit(broken, "broken", steps=8, progress=lambda step, _: steps.append(step))["step"] == 8
    assert steps[3:] == [7, 8]


def test_another_training_in_the_same_folder_is_refused_or_named():
    fit(Focus(), steps=0)
    for changes, said in (
        ({"batch": 4}, "train.batch is 8 there and 4 here"),
        ({"config": CONFIG.replace({"system.power_dbm": 0})}, "power_dbm"),
    ):
        with pytest.raises(fs.InputError, match=said):
            fit(Focus(), steps=0, **changes)
    wider = Focus()
    wider.extra = torch.nn.Linear(1, 1)
    with pytest.raises(fs.InputError, match="another network, which differs in extra"):
        fit(wider, steps=0)
    with pytest.warns(fs.FsimWarning, match="the loss differs"):
        fit(Focus(), steps=0, loss=lambda config, channels, design: design.phases.sum((1, 2)))


@pytest.mark.parametrize("where", ["loss", "output", "gradient"])
def test_drops_with_a_nan_are_left_out_as_if_they_were_not_there(where):
    def is_bad(channels):
        return channels.indices() % 4 == 1

    class Fragile(Focus):
        def forward(self, config, channels):
            phases = super().forward(config, channels).phases
            zero_if_bad = (1 + self.mix.bias[0] ** 2) * ~is_bad(channels)[:, None, None]
            extra = {"loss": 0, "output": zero_if_bad.log(), "gradient": zero_if_bad.sqrt()}[where]
            return fs.Design(phases + 0 * extra)

    def minus_gain(config, channels, design):
        H = fs.effective_channel(config, channels, design.positions, design.phases)
        return -H.abs().square().sum((1, 2)).log()

    def fragile_loss(config, channels, design):
        factor = torch.where(is_bad(channels), torch.nan, 1) if where == "loss" else 1
        return factor * minus_gain(config, channels, design)

    def of_the_others(config, channels, design):
        return minus_gain(config, channels, design) * ~is_bad(channels) * 4 / 3

    record = fit(Fragile(), loss=fragile_loss)
    fit(Focus(), "right", loss=of_the_others)
    found, right = (safetensors.torch.load_file(f"{x}/last.safetensors") for x in ("out", "right"))
    torch.testing.assert_close(found["mix.weight"], right["mix.weight"], atol=1e-4, rtol=0)
    assert record["left_out_drops"] == curve("out/tensorboard", "train/left_out_drops")[6] == 12
    assert record["best_left_out"] == (0 if where == "gradient" else 4)


def test_it_stops_if_most_drops_have_a_nan():
    def no_gradient(config, channels, design):
        return (0 * design.phases.sum((1, 2))).sqrt()

    with pytest.raises(fs.RunError, match="at step 3, 24 of 24 training drops"):
        fit(Focus(), loss=no_gradient)
    with pytest.raises(fs.RunError, match="16 of 16 validation drops"):
        fit(Focus(), "other", loss=lambda c, h, design: torch.nan * design.phases.sum((1, 2)))


def test_stored_drops_are_recognised_wherever_the_network_is_scored_on_them(fresh_registry):
    fs.run(CONFIG.replace({"run.drops": 20}), "run")
    network = Focus()
    fit(network, runs="run", regression=0.5)
    fs.register_start("mine", network)
    seeded = CONFIG.replace({"solver.init": "mine", "solver.iterations": 0})
    with pytest.warns(fs.FsimWarning, match="trained or validated on"):
        fs.solve(
            seeded.replace({"run.seed": 5}),
            fs.draw_channels(CONFIG, 4, first=19).to(dtype=torch.float32),
        )
    with warnings.catch_warnings(action="error", category=fs.FsimWarning):
        fs.solve(seeded, fs.draw_channels(CONFIG, 4, first=20))
    Path("run").rename("old")
    fs.run(CONFIG.replace({"run.drops": 20, "run.seed": 1}), "run")
    with pytest.raises(fs.InputError, match=r"the content of train\.runs"):
        fit(Focus(), runs="run", regression=0.5)


def test_a_lost_checkpoint_or_a_full_disk_has_a_way_forward(monkeypatch):
    fit(Focus(), steps=3, loss=lambda c, h, design: 0 * design.phases.sum((1, 2)))  # step 0 is best
    Path("out/best.safetensors").write_bytes(b"")
    with pytest.warns(fs.FsimWarning, match="missing or damaged|loss differs") as said:
        assert fit(Focus(), steps=3)["best_step"] == 3
    assert len(said) == 2

    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch, warnings.catch_warnings(action="ignore"):
        patch.setattr(Path, "write_bytes", full)
        with pytest.raises(fs.RunError, match="free some space"):
            fit(Focus())
    with warnings.catch_warnings(action="ignore"):
        assert fit(Focus())["step"] == 6
    for damage in (lambda path: path.write_bytes(path.read_bytes()[:-9]), Path.unlink):
        damage(Path("out/last.safetensors"))
        with pytest.raises(fs.InputError, match=r"cannot go on.*best\.safetensors"):
            fit(Focus())


def test_bad_arguments_are_refused_by_name():
    class Detached(Focus):
        def forward(self, config, channels):
            return super().forward(config, channels).copy()

    for number, (network, changes, said) in enumerate(
        [
            (Focus, {}, "must be a torch.nn.Module"),
            (Focus(), {"width": 8}, "built-in network"),
            (Focus(), {"step": 8}, "did you mean 'train.steps'"),
            (Focus(), {"config": []}, "or a list of them"),
            (Focus(), {"loss": lambda c, h, design: design.phases.mean()}, "value for each drop"),
            (Focus().requires_grad_(False), {}, "no weights"),
            (Detached(), {}, "does not depend on the network's weights"),
        ]
    ):
        with pytest.raises(fs.InputError, match=said):
            fit(network, f"out{number}", **changes)


@pytest.mark.parametrize("settings", [{"solver.init": "search"}, {"system.min_rate": 1}], ids=str)
def test_a_setting_without_an_effect_warns(settings):
    with pytest.warns(fs.FsimWarning, match=f"{next(iter(settings))}.* has no effect"):
        fit(Focus(), config=CONFIG.replace(settings), steps=0)
