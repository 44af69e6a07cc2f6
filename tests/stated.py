"""The whole model in NumPy, from an export's arrays alone and one coefficient at a time."""

import numpy as np

import torchfsim as fs

LIGHT = 299_792_458


def exported(config, channels=None, name="run"):
    """Solve into a folder, and return its export's arrays."""
    if channels is not None:
        np.savez(f"{name}-in.npz", **{k: v.numpy() for k, v in channels.tensors().items()})
        config = config.replace({"run.channels": f"{name}-in.npz", "run.drop_axis": "first"})
    fs.run(config, name)
    fs.export(name, f"{name}.npz")
    return dict(np.load(f"{name}.npz"))


def _hop(to, source, wavelength, area):
    matrix = np.empty((len(to), len(source)), complex)
    for i, j in np.ndindex(matrix.shape):
        d = np.linalg.norm(to[i] - source[j])
        size = area * (to[i, 1] - source[j, 1]) / d**2 * (1 / (2 * np.pi * d) - 1j / wavelength)
        matrix[i, j] = size * np.exp(2j * np.pi * d / wavelength)
    return matrix


def channel(run, drop, carrier=0, listeners=False):
    """One drop's H at one subcarrier, to the users' antennas or to the listeners."""
    middle = LIGHT / run["wavelength_m"]
    frequency = run["frequencies_hz"][carrier] if "frequencies_hz" in run else middle
    wavelength, points, phases = LIGHT / frequency, run["positions"][drop], run["phases"][drop]

    def part(name):
        value = run[name][drop] if name in run else np.zeros((1, 1))
        return value[carrier] if value.ndim == 3 else value

    shifts = np.exp(1j * phases)
    if "min_amplitude" in run:
        rise = ((1 + np.sin(phases - run["amplitude_offset"])) / 2) ** run["amplitude_exponent"]
        shifts *= run["min_amplitude"] * (1 - rise) + rise
    field, sources = np.eye(len(run["antenna_positions"])), run["antenna_positions"]
    for layer, atoms in enumerate(points):
        given = layer == 0 and "feed" in run
        hop = part("feed") if given else _hop(atoms, sources, wavelength, run["atom_area_m2"])
        field, sources = shifts[layer][:, None] * (hop @ field), atoms

    gains, given, direct = "gains", "user_channel", "direct"
    if listeners:
        gains, given, direct = "listener_gains", "listener_channel", "listener_direct"
    rows, local = part(given) * np.ones(len(field)), sources - [0, run["layer_y_m"][-1], 0]
    for path, direction in enumerate(run["directions"][drop] if gains in run else []):
        reach = run["distances"][drop, path] if "distances" in run else np.inf
        size, longer = 1, -local @ direction
        if np.isfinite(reach):
            away = np.linalg.norm(reach * direction - local, axis=1)
            size, longer = reach / away, away - reach
        delay = run["delays"][drop, path] if "delays" in run else 0
        turns = longer / wavelength + (frequency - middle) * delay
        rows = rows + np.outer(run[gains][drop, :, path].conj(), size * np.exp(2j * np.pi * turns))
    return rows @ field + part(direct)


def user_rates(run):
    """[B, K], by the determinant of each user's whitened signal."""
    count, antennas = len(run.get("frequencies_hz", [0])), int(run.get("user_antennas", 1))
    rates = np.zeros_like(run["user_rates"])
    for drop, user, carrier in np.ndindex(*rates.shape, count):
        precoder = run["precoder"][drop, carrier] if count > 1 else run["precoder"][drop]
        heard = channel(run, drop, carrier)[user * antennas : (user + 1) * antennas] @ precoder
        parts = np.split(heard, rates.shape[1], axis=1)
        own, noise = parts.pop(user), np.eye(antennas) * run["noise_w"] / count
        noise = noise + sum(other @ other.conj().T for other in parts)
        ratio = np.linalg.eigvalsh(own.conj().T @ np.linalg.solve(noise, own))
        rates[drop, user] += np.log2(1 + ratio).sum() / count
    return rates


def check(run):
    """The export's rates and power are as stated."""
    np.testing.assert_allclose(run["user_rates"], user_rates(run), atol=1e-6)
    spent = (np.abs(run["precoder"]) ** 2).reshape(len(run["precoder"]), -1).sum(1)
    assert (spent <= run["power_w"] * (1 + 1e-9)).all()
