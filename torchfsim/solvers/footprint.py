"""The working memory of one design, from which each method estimates its memory and its time."""

from dataclasses import dataclass

from torchfsim.config import Config
from torchfsim.model.knowledge.estimators import wave_count

SECONDS_PER_BYTE = 8e-11  # of working memory, in one step on one core
_OVERHEAD_STEPS = 5  # the start and the scoring, in such steps


def seconds_for(steps: int, working_bytes: int) -> float:
    """Return the time on one core of a solve whose ``steps`` each go through that memory."""
    return SECONDS_PER_BYTE * working_bytes * (steps + _OVERHEAD_STEPS)


@dataclass(frozen=True)
class Footprint:
    """The working memory of one design of one drop, in bytes and in plain PyTorch.

    The compiled CPU loops need less. A *field* is the wave at a layer's N atoms. A *hop* is the N×N
    diffraction matrix between two layers, and ``kernels`` counts the arrays that build the hops.
    """

    waves: int  # to turn its plane waves into a matrix
    fields: int  # for a step with the atoms still
    kernels: int  # for a step in which they move, or for the rate bounds on a drop's own layout
    shared: int  # whatever the number of drops

    @staticmethod
    def of(config: Config) -> "Footprint":
        surface = config.surface
        layers = surface.layers
        hop_entries = surface.atoms**2
        subcarriers = config.system.subcarriers
        # The factors are bytes for each entry, as measured in tests/runs/test_sizing.py.
        receivers = config.system.users * config.system.user_antennas + config.listeners
        waves = _waves(config, receivers)
        fields = 100 * layers * surface.atoms * max(config.system.antennas, receivers)
        fields += 200 * receivers**2
        kernels = 0
        if surface.mobility != "fixed":  # The projection takes a quarter of a hop's kernel.
            kernels = (64 * (layers - 1) + 16) * hop_entries
        shared = 160 * (layers - 1) * hop_entries
        if not surface.plain:  # each gap's network of dipoles, and each layer's reflections
            fields += 100 * layers * hop_entries
            kernels += 250 * layers * hop_entries
            shared = 900 * layers * hop_entries
        if config.solver.csi == "robust" and config.channel.estimation_nmse:
            # A robust design adds a channel row for each wave's error, with its derivatives.
            scattered = config.channel.waves
            waves += 50 * (scattered + receivers) * (scattered + surface.atoms)
            fields += waves
        if subcarriers > 1:  # No two subcarriers share a hop.
            fields += 16 * (layers - 1) * hop_entries
            kernels = max(kernels, 64 * (layers - 1) * hop_entries)
        return Footprint(subcarriers * waves, subcarriers * fields, subcarriers * kernels, shared)

    @property
    def peak(self) -> int:
        """The most at any time. Waves and kernels are worked on in turn, so the larger counts."""
        return max(self.waves, self.kernels) + self.fields


def _waves(config: Config, receivers: int) -> int:
    """Return the bytes to turn one subcarrier's waves into a matrix, and to send its pilots."""
    patterns = config.channel.pilot_patterns
    waves = config.channel.waves + receivers  # scattered, and in the line of sight
    if patterns:
        waves += wave_count(config)  # those of the estimate
    rows = config.surface.atoms + receivers
    plane = 48 * rows * (waves + patterns * config.system.antennas)
    return 3 * plane if config.channel.wavefront == "spherical" else plane
