"""The ``[system]`` section: the base station, the users and the powers.

H is the end-to-end channel from the antennas through the stack to the users. A *listener* receives
the streams but is not served, as an eavesdropper does.

Two tags say what depends on a setting. ``layouts=False`` means that the search for the atoms'
starting positions does not. ``network`` concerns the neural network of a learned start: "structure"
if a saved one is refused under another value, and "none" if it does not depend on the setting.
"""

import math
from typing import Annotated

from torchfsim.config.base import Section, one_of, setting

SPEED_OF_LIGHT = 299_792_458.0  # m/s
MAX_ANTENNAS = 256
MAX_USERS = 128
MAX_SUBCARRIERS = 4096


class SystemSettings(Section):
    frequency_ghz: float = setting(28.0, "Carrier frequency", ge=1e-3, le=1e5)
    antennas: int = setting(
        4, "Base-station antennas, M", ge=1, le=MAX_ANTENNAS, network="structure"
    )
    users: int = setting(4, "Users, K", ge=1, le=MAX_USERS, network="structure")
    user_antennas: int = setting(1, "Antennas of each user, R", ge=1, le=64, layouts=False)
    streams: int | None = setting(
        None,
        "The most streams for each user, D; unset is the lesser of R and M",
        ge=1,
        le=64,
        layouts=False,
    )
    subcarriers: int = setting(1, "Subcarriers, F", ge=1, le=MAX_SUBCARRIERS, layouts=False)
    bandwidth_mhz: float = setting(
        0.0, "The band that the subcarriers fill", ge=0, le=1e8, layouts=False
    )
    listeners: int = setting(
        0, "Receivers that are drawn but not served, E", ge=0, le=128, layouts=False
    )
    power_dbm: float = setting(30.0, "Total transmit power", ge=-200, le=200, layouts=False)
    noise_dbm: float = setting(
        -104.0, "Noise power at each antenna, over the band", ge=-250, le=200, layouts=False
    )
    precoding: Annotated[str, one_of(["digital", "per-antenna"])] = setting(
        "digital",
        "digital, or per-antenna: stream k on antenna k, with only its power free",
        layouts=False,
        network="structure",
    )
    precoder_csi: Annotated[str, one_of(["predicted", "measured"])] = setting(
        "predicted",
        "The precoder is for the predicted H, or for one measured through the stack",
        layouts=False,
        network="none",
    )
    sinr_target_db: float | None = setting(
        None, "Each user's SINR under min-power", ge=-100, le=150, layouts=False, network="none"
    )
    min_rate: float = setting(
        0.0, "Each user's least rate, in bit/s/Hz", ge=0, le=1000, layouts=False, network="none"
    )
    static_power_dbm: float = setting(
        20.0,
        "Power drawn whatever is sent, for energy-efficiency",
        ge=-200,
        le=200,
        layouts=False,
        network="none",
    )
    amplifier_efficiency: float = setting(
        0.4,
        "Power sent over the power drawn for it, for energy-efficiency",
        gt=0,
        le=1,
        layouts=False,
        network="none",
    )
    antenna_spacing_wavelengths: float = setting(0.5, "Antenna pitch along x", gt=0, le=1e3)
    mast_height_m: float = setting(10.0, "Height of the array above the users", gt=0, le=1e7)

    @property
    def wavelength_m(self) -> float:
        return SPEED_OF_LIGHT / (self.frequency_ghz * 1e9)

    @property
    def user_streams(self) -> int:
        """The most streams for each user, D."""
        return self.streams or min(self.user_antennas, self.antennas)

    @property
    def power_w(self) -> float:
        return 10 ** (self.power_dbm / 10 - 3)

    @property
    def noise_w(self) -> float:
        return 10 ** (self.noise_dbm / 10 - 3)

    @property
    def gain(self) -> float:
        """The factor √(P·F/σ²) on H that makes the power P and a subcarrier's noise σ²/F both 1."""
        return math.sqrt(self.power_w / (self.noise_w / self.subcarriers))
