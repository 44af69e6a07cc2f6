"""Channels that bring their own subcarriers, or leave some unused."""

from pathlib import Path

import numpy as np
import pytest
import stated
import torch
from truth import gaussian, small

import torchfsim as fs
from torchfsim.files.inspection.proposal import propose

OFFSETS, DELAY = 1e6 * np.array([-5, 0, 1, 30]), 1e-7
TWO_PATHS = {
    "directions": np.array([[[0, 1.0, 0]] * 2]),
    "gains": np.full((1, 1, 2), 1e-5 + 0j),
    "delays": np.array([[0, DELAY]]),
    "feed": np.ones((1, 1, 1), complex),
}


def water_filled(gains):
    """The mean rate over subcarriers with these SNRs at the whole power."""
    best = np.sort(gains)[::-1]
    levels = (1 + np.cumsum(1 / best)) / np.arange(1, len(best) + 1)
    level = levels[levels > 1 / best][-1]
    return np.log2(np.maximum(level * gains, 1)).sum() / len(gains)


@pytest.mark.parametrize("carrier", [28e9, 3.5e9, 0])
@pytest.mark.filterwarnings("error::torchfsim.FsimWarning")
def test_a_files_uneven_subcarriers_are_solved_exported_and_evaluated(cli, carrier):
    np.savez("two.npz", **TWO_PATHS, frequencies_hz=carrier + OFFSETS)
    assert cli("inspect", "two.npz", "--out", "s.toml")[0] == 0
    code, _, err = cli("solve", "s.toml", "--out", "run")
    config, result = fs.load_run("run")
    assert code == 0 and "warning" not in err
    assert config.system.frequency_ghz == (carrier or 28e9) / 1e9
    response = 1e-5 * np.abs(1 + np.exp(-2j * np.pi * OFFSETS * DELAY))
    snr = response**2 * config.system.power_w / (config.system.noise_w / 4)
    assert result.sum_rate.item() == pytest.approx(water_filled(snr + 1e-30), rel=1e-3)
    fs.export("run", "run.npz")
    np.testing.assert_allclose(np.load("run.npz")["frequencies_hz"], (carrier or 28e9) + OFFSETS)
    for source in (None, "two.npz"):
        again = fs.evaluate(config.replace({"run.channels": source}), "run.npz")
        torch.testing.assert_close(again.sum_rate, result.sum_rate)


@pytest.mark.filterwarnings("ignore::torchfsim.FsimWarning")
def test_own_frequencies_scale_the_whole_stack():
    config = small(system__subcarriers=3, solver__iterations=5, run__drops=2)
    band = [25e9, 28.5e9, 29e9]
    channels = fs.draw_channels(config).replace(frequencies_hz=band)
    np.savez("paths.npz", **channels.tensors(), frequencies_hz=band)
    fs.run(config.replace({"run.channels": "paths.npz"}), "run")
    fs.export("run", "run.npz")
    result, arrays = fs.solve(config, channels), dict(np.load("run.npz"))
    np.testing.assert_allclose(arrays["sum_rate"], result.sum_rate)
    found = fs.effective_channel(config, channels, result.positions, result.phases)
    for index in range(3):
        np.testing.assert_allclose(found[1, index], stated.channel(arrays, 1, index), rtol=1e-6)


@pytest.mark.filterwarnings("ignore::torchfsim.FsimWarning")
def test_a_formula_takes_the_files_frequencies_and_their_carrier():
    np.savez(
        "h.npz", H=gaussian(np.random.default_rng(0), 5, 4, 2, 9), frequencies_hz=6e9 + OFFSETS
    )
    config = fs.load_config(None, {"run.channels": "h.npz", "run.formula": "H[b, f] * Theta"})
    assert (config.system.frequency_ghz, config.system.subcarriers) == (6, 4)
    assert fs.load_channels(config).frequencies_hz == tuple(6e9 + OFFSETS)


@pytest.mark.parametrize(
    ("offsets", "carrier"), [([-2, -1, 0, 1], 3.5), ([-1.5, -0.5, 0.5, 1.5], 28.05)]
)
@pytest.mark.filterwarnings("ignore::torchfsim.FsimWarning")
def test_inspect_finds_the_carrier_of_an_even_grid(offsets, carrier):
    np.savez("two.npz", **TWO_PATHS, frequencies_hz=1e9 * carrier + 30e3 * np.array(offsets))
    proposal = propose({"run.channels": "two.npz"})
    assert proposal.settings["system.frequency_ghz"] == carrier
    assert any("The carrier is taken as" in note for note in proposal.notes)


def test_frequencies_that_contradict_the_settings_are_named():
    config = small(system__users=1, system__antennas=1, system__subcarriers=4)
    config = config.replace({"surface": {"columns": 1, "rows": 1, "layers": 1}})
    np.savez("two.npz", **TWO_PATHS, frequencies_hz=3.5e9 + OFFSETS)
    with pytest.warns(fs.FsimWarning, match="near 3.506 GHz, far from the carrier"):
        fs.load_channels(config, "two.npz")
    with pytest.warns(fs.FsimWarning, match="bandwidth_mhz = 400 is not used"):
        fs.load_channels(
            config.replace({"system": {"frequency_ghz": 3.5, "bandwidth_mhz": 400}}), "two.npz"
        )
    with pytest.raises(fs.InputError, match="3 frequencies_hz, but"):
        fs.solve(config, fs.Channels(**TWO_PATHS, frequencies_hz=[1e9] * 3))


@pytest.mark.parametrize("design_for", ["band", "carrier"])
@pytest.mark.filterwarnings("error::torchfsim.FsimWarning")
def test_an_unused_subcarrier_does_not_stand_for_the_carrier(design_for):
    rng = np.random.default_rng(0)
    row, feed = gaussian(rng, 3, 1, 1, 9), gaussian(rng, 3, 9, 1)
    used = np.arange(8) != 4
    config = fs.Config(
        system={"users": 1, "antennas": 1, "subcarriers": 8, "bandwidth_mhz": 20, "noise_dbm": 30},
        surface={"layers": 1, "columns": 3, "rows": 3, "mobility": "fixed"},
        solver={"method": "joint", "design_for": design_for},
        run={"device": "cpu"},
    )
    result = fs.solve(config, fs.Channels(user_channel=row * used[:, None, None], feed=feed))
    gain = np.abs(row[:, 0, 0] * feed[..., 0]).sum(1) ** 2
    np.testing.assert_allclose(result.sum_rate, 7 / 8 * np.log2(1 + 8 * gain / 7), rtol=2e-3)


@pytest.mark.filterwarnings("ignore::torchfsim.FsimWarning")
def test_chunks_from_an_even_grid_are_not_mixed_with_those_on_the_files_own(monkeypatch):
    config = small(system__subcarriers=4, solver__iterations=1, run__chunk=2)
    np.savez("paths.npz", **fs.draw_channels(config).tensors(), frequencies_hz=OFFSETS)
    config = config.replace({"run.channels": "paths.npz"})
    with monkeypatch.context() as earlier:
        earlier.setattr("torchfsim.files.formats.channel_files.own_frequencies", lambda *_: None)
        fs.run(config, "run")
    with pytest.warns(fs.FsimWarning, match="solved on an even grid"):
        fs.run(config, "run")
    Path("run/chunks/000000002.npz").unlink()
    with pytest.raises(fs.InputError, match="solved on an even grid"):
        fs.run(config, "run")
