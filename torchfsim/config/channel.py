"""The ``[channel]`` section: how drops are drawn, and what the base station knows of them.

A *drop* is one draw of the channels. The *link* here is the hop from the antennas to the first
layer, also called the feed. A *listener* receives the streams but is not served, as an eavesdropper
does. A pilot *pattern* is one setting of all phases, under which the users send pilots.

The tags ``layouts=False`` and ``network="none"`` mean that the search for the atoms' starting
positions, and the neural network of a learned start, do not depend on a setting.
"""

from functools import partial
from typing import Annotated

from pydantic import AfterValidator

from torchfsim.config.base import Points, Section, one_of, rows_of, setting
from torchfsim.plugins.registry import known_name


class ChannelSettings(Section):
    model: Annotated[str, AfterValidator(partial(known_name, "channel model"))] = setting(
        "rician", "rician, or the name of a channel model of your own", layouts=False
    )
    link: Annotated[str, one_of(["near", "far", "wired"])] = setting(
        "near",
        "near (diffraction), far (Rician), or wired (the first layer's atoms are the antennas)",
    )
    feed_distance_m: float = setting(50.0, "Antennas to the first layer, far link", gt=0, le=1e5)
    scattering: Annotated[str, one_of(["field", "frozen"])] = setting(
        "field", "field (plane waves) or frozen (a draw that stays with each atom)"
    )
    wavefront: Annotated[str, one_of(["plane", "spherical"])] = setting(
        "plane", "Of the drawn lines of sight: plane or spherical"
    )
    waves: int = setting(64, "Scattered plane waves", ge=1, le=4096)
    rician_factor: float = setting(10.0, "Line-of-sight over scattered power, linear", ge=0)
    delay_spread_ns: float = setting(
        30.0, "Mean and spread of the scattered waves' delays", ge=0, le=1e9, layouts=False
    )
    user_distance_m: float = setting(100.0, "Last layer to the users' disc centre", gt=0, le=1e7)
    user_radius_m: float = setting(50.0, "Radius of the users' disc", ge=0, le=1e7)
    user_positions_m: Annotated[Points | None, rows_of(3)] = setting(
        None, "Instead of the disc: each user's x, y, z from the last layer's centre"
    )
    listener_bearings_deg: Annotated[Points | None, rows_of(1, 2)] = setting(
        None,
        "Listeners in clear sight: each one's azimuth from +y to +x, and perhaps elevation",
        layouts=False,
    )
    listener_distance_m: float = setting(
        100.0, "Last layer to those listeners", gt=0, le=1e7, layouts=False
    )
    reference_gain_db: float = setting(-30.0, "Path gain at 1 m", ge=-200, le=100, layouts=False)
    path_loss_exponent: float = setting(2.5, "Path-loss exponent", gt=0, le=10, layouts=False)
    estimation_nmse: float = setting(
        0.0,
        "Channel-estimation error power over channel power, linear",
        ge=0,
        le=100,
        layouts=False,
    )
    pilot_patterns: int = setting(
        0,
        "Patterns of the stack that sound the channel; with 0 it is known",
        ge=0,
        le=4096,
        layouts=False,
        network="none",
    )
    pilot_power_dbm: float = setting(
        20.0, "Each user's pilot power", ge=-200, le=200, layouts=False, network="none"
    )
    estimator: Annotated[str, AfterValidator(partial(known_name, "estimator"))] = setting(
        "sparse",
        "For those pilots: sparse, isotropic, or the name of an estimator of your own",
        layouts=False,
        network="none",
    )
    coherence_symbols: int | None = setting(
        None,
        "Symbols for which a drop lasts; if set, rates are net of the pilots",
        ge=1,
        le=10**12,
        layouts=False,
        network="none",
    )

    @property
    def is_registered_model(self) -> bool:
        """Whether the drops come from a user's model."""
        return self.model != "rician"
