"""``maximise`` on four functions of the field, each against a rival that shares none of its ideas.

    scripts/run benchmark functions [--seed 0] [--effort normal] [NAME ...]

Each function is written as a student first would. The share is of the rival's mean, or where less
is better, the rival's mean over ours.
"""

import argparse
import math
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np
import torch
from common import header, row
from torch import Tensor

import torchfsim as fs

DROPS = 8


@dataclass(frozen=True)
class Case:
    function: Callable[..., Tensor]
    variables: dict[str, Any]
    data: dict[str, Tensor]
    rival: Callable[[], Tensor]  # its value for each drop
    constraints: Callable[..., Tensor] | None = None


def interference_channel(random: fs.Random) -> Case:
    """Three 2×2 links at 30 dB choose their transmit and receive beams, which must align.

    Rival: the best of 32 starts of the max-SINR iteration (Gomadam, Cadambe and Jafar).
    """
    H = 10**1.5 * random.complex_normal("H", 3, 3, 2, 2)  # from transmitter j to receiver k

    def sum_rate(transmit: Tensor, receive: Tensor, H: Tensor) -> Tensor:
        power = torch.einsum("bkr,bkjrt,bjt->bkj", receive.conj(), H, transmit).abs().square()
        signal = power.diagonal(dim1=1, dim2=2)
        noise = receive.abs().square().sum(2)
        return (1 + signal / (noise + power.sum(2) - signal)).log2().sum(1)

    def best_filters(H: Tensor, beams: Tensor) -> Tensor:
        arriving = torch.einsum("bkjrt,bjt->bkrj", H, beams)
        wanted = arriving.diagonal(dim1=1, dim2=3).mT
        filters = torch.linalg.solve(torch.eye(2) + arriving @ arriving.mH, wanted[..., None])
        return filters[..., 0] / filters.norm(dim=2)

    def max_sinr() -> Tensor:
        forward = H.repeat_interleave(32, 0)
        backward = forward.transpose(1, 2).mH
        transmit = random.complex_normal("starts", 32, 3, 2).flatten(0, 1)
        for _ in range(1000):
            transmit = best_filters(backward, best_filters(forward, transmit))
        return sum_rate(transmit, best_filters(forward, transmit), forward).view(-1, 32).amax(1)

    beams = fs.sets.PowerLimit(3, 2, watts=[1, 1, 1])
    return Case(sum_rate, {"transmit": beams, "receive": beams}, {"H": H}, max_sinr)


def offloading_energy(random: fs.Random) -> Case:
    """Six users share a frame to send their bits with the least energy, at microwatts of 1 W.

    Rival: the optimum. In the shares of time the problem is convex, and its conditions of
    optimality are solved by bisection.
    """
    gains = 10 ** (5 + 2 * random.uniform("gains", 6))  # the SNR of 1 W
    bits = 0.2 + random.uniform("bits", 6)  # per second and hertz, over the whole frame

    def energy(power: Tensor, time: Tensor) -> Tensor:
        return -(power * time).sum(1)

    def limits(power: Tensor, time: Tensor, gains: Tensor, bits: Tensor) -> Tensor:
        sent = time * (1 + gains * power).log2()
        return torch.cat([sent - bits, 1 - time.sum(1, keepdim=True)], 1)

    def bisection(is_too_small: Callable[[Tensor], Tensor], like: Tensor) -> Tensor:
        """Return the positive numbers at which ``is_too_small`` changes."""
        low = torch.full_like(like, 1e-15)
        high = torch.full_like(like, 1e2)
        for _ in range(50):
            middle = (low * high).sqrt()
            too_small = is_too_small(middle)
            low = middle.where(too_small, low)
            high = high.where(too_small, middle)
        return high

    def optimum() -> Tensor:
        def times(price: Tensor) -> Tensor:
            """At the rate r in nats, more time saves (1 + (r − 1)·exp(r)) / gain."""
            rate = bisection(lambda r: 1 + (r - 1) * r.exp() < price * gains, gains)
            return bits * math.log(2) / rate

        time = times(bisection(lambda price: times(price).sum(1, True) > 1, gains[:, :1]))
        return energy((2 ** (bits / time) - 1) / gains, time)

    variables = {"power": fs.sets.Interval(0, 1, 6), "time": fs.sets.Interval(0, 1, 6)}
    return Case(energy, variables, {"gains": gains, "bits": bits}, optimum, limits)


def delay_and_doppler(random: fs.Random) -> Case:
    """Four targets, from 96 pilots that are scattered over 24 subcarriers and 16 symbols.

    The value is minus the residual. Rival: the true delays and Doppler shifts.
    """
    pilots = (random.uniform("pilots", 96, 2) * torch.tensor([24, 16])).floor()
    true_delays = random.uniform("delays", 4)
    true_shifts = random.uniform("shifts", 4) - 0.5

    def responses(delays: Tensor, shifts: Tensor, pilots: Tensor) -> Tensor:
        return (2j * math.pi * (pilots @ torch.stack([-delays, shifts], 1))).exp()

    echoes = responses(true_delays, true_shifts, pilots) @ random.complex_normal("gains", 4, 1)
    y = echoes + 0.2 * random.complex_normal("noise", 96, 1)

    def fit(delays: Tensor, shifts: Tensor, pilots: Tensor, y: Tensor) -> Tensor:
        A = responses(delays, shifts, pilots)
        gains = torch.linalg.solve(A.mH @ A + 1e-9 * torch.eye(4), A.mH @ y)
        return -(y - A @ gains).abs().square().mean((1, 2))

    variables = {"delays": fs.sets.Interval(0, 1, 4), "shifts": fs.sets.Interval(-0.5, 0.5, 4)}
    data = {"pilots": pilots, "y": y}
    return Case(fit, variables, data, lambda: fit(true_delays, true_shifts, **data))


def multicast(random: fs.Random) -> Case:
    """Eight antennas send one stream to 16 users, so the least of 16 SNRs counts.

    Rival: the best of 10 000 Gaussian draws from the semidefinite relaxation (Sidiropoulos,
    Davidson and Luo), refined by successive linear approximation.
    """
    H = random.complex_normal("H", 16, 8)

    def least_snr(beam: Tensor, H: Tensor) -> Tensor:
        return (H @ beam[..., None]).abs().square().amin((1, 2))

    def relaxed_and_refined(H: np.ndarray, draws: np.ndarray) -> np.ndarray:
        covariance = cp.Variable((8, 8), hermitian=True)
        snrs = cp.real(cp.diag(H @ covariance @ H.conj().T))
        cp.Problem(cp.Minimize(cp.real(cp.trace(covariance))), [covariance >> 0, snrs >= 1]).solve()
        powers, vectors = np.linalg.eigh(np.asarray(covariance.value))
        beams = vectors * powers.clip(0) ** 0.5 @ draws
        best = beams[:, (np.abs(H @ beams).min(0) / np.linalg.norm(beams, axis=0)).argmax()]
        for _ in range(15):
            beam = cp.Variable(8, complex=True)
            aligned = np.exp(-1j * np.angle(H @ best))[:, None] * H
            cp.Problem(cp.Minimize(cp.norm(beam)), [cp.real(aligned @ beam) >= 1]).solve()
            best = beam.value
        return best / np.linalg.norm(best)

    def rival() -> Tensor:
        draws = random.complex_normal("draws", 8, 10_000)
        beams = [relaxed_and_refined(*each) for each in zip(H.numpy(), draws.numpy(), strict=True)]
        return least_snr(torch.from_numpy(np.stack(beams)), H)

    return Case(least_snr, {"beam": fs.sets.PowerLimit(8)}, {"H": H}, rival)


CASES = {
    make.__name__: make
    for make in (interference_channel, offloading_energy, delay_and_doppler, multicast)
}


def main() -> None:
    parser = argparse.ArgumentParser()
    parser.add_argument("names", nargs="*", default=list(CASES))
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--effort", default="normal")
    options = parser.parse_args()
    header("Function", "Share of the rival", "Search gap", "Warnings", "Work", "CPU seconds")
    for name in options.names:
        case = CASES[name](fs.Random(options.seed, torch.arange(DROPS)))
        with warnings.catch_warnings(record=True, category=fs.FsimWarning, action="always") as said:
            began = time.process_time()
            found = fs.maximise(
                case.function,
                case.variables,
                case.data,
                options.effort,
                constraints=case.constraints,
            )
            seconds = time.process_time() - began
        ours = float(found.objective.mean())
        theirs = float(case.rival().mean())
        share = ours / theirs if theirs > 0 else theirs / ours
        row(name, f"{share:.1%}", f"{found.search_gap:.1%}", len(said), found.work, round(seconds))


if __name__ == "__main__":
    main()
