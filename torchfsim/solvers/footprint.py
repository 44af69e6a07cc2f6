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
    """The working memory of one design of one drop, in plain PyTorch. Fused loops need less."""

    waves: int  # to turn its plane waves into a matrix
    fields: int  # for a step with the atoms still
    kernels: int  # for one in which they move, or for the bounds of its own layout
    shared: int  # whatever the number of drops

    @staticmethod
    def of(config: Config) -> "Footprint":
        system, surface = config.system, config.surface
        atoms, layers, band = surface.atoms, surface.layers, system.subcarriers
        users = system.users * system.user_antennas + config.listeners
        patterns = config.channel.pilot_patterns
        waves = (
            48
            * (config.channel.waves + users + wave_count(config) * bool(patterns))
            * (atoms + users)
        )
        waves += 48 * patterns * (atoms + users) * system.antennas
        waves *= 3 if config.channel.wavefront == "spherical" else 1
        fields = 100 * layers * atoms * max(system.antennas, users) + 200 * users**2
        # The projection onto the spacing rule takes as much as half a kernel for each layer.
        kernels = (64 * (layers - 1) + 16) * atoms**2 * (surface.mobility != "fixed")
        if not surface.plain:  # each gap's network, and each layer's bounces
            fields, kernels = fields + 100 * layers * atoms**2, kernels + 250 * layers * atoms**2
        if (
            config.solver.csi == "robust" and config.channel.estimation_nmse
        ):  # a probe for each wave, with its derivatives
            waves += 50 * (config.channel.waves + users) * (config.channel.waves + atoms)
            fields += waves
        shared = (160 * (layers - 1) if surface.plain else 900 * layers) * atoms**2
        if band > 1:  # no two subcarriers share a hop
            fields += 16 * (layers - 1) * atoms**2
            kernels = max(kernels, 64 * (layers - 1) * atoms**2)
        return Footprint(band * waves, band * fields, band * kernels, shared)

    @property
    def peak(self) -> int:
        """Waves and kernels are worked on in turn."""
        return max(self.waves, self.kernels) + self.fields
