"""The settings of earlier releases, which stored digests cover even at their defaults.

A *digest* is a hash that a stored run keeps, to notice changes before it resumes. One covers the
run's settings. Another covers a user's registered code, with any settings that the code refers to.
Never add to these lists. A later setting enters a digest only away from its default, so that adding
one changes no folder's name and stops no run from resuming.
"""

_FIRST_RELEASE = {
    "system": """frequency_ghz antennas users power_dbm noise_dbm precoding
        antenna_spacing_wavelengths mast_height_m""",
    "surface": """layers columns rows width_m height_m thickness_wavelengths feed_gap_m layout
        mobility phase_bits min_spacing_wavelengths atom_area_wavelengths2
        movable_share port_pitch_wavelengths flex_range_wavelengths position_step_m
        insertion_loss_db""",
    "channel": """link feed_distance_m scattering waves rician_factor user_distance_m
        user_radius_m reference_gain_db path_loss_exponent estimation_nmse""",
    "solver": """method order iterations tolerance start init sdp effort precision quantise
        population generations""",
    "run": """drops seed channels map drop_axis chunk device compile""",
}
_ADDED_UNTIL_0_4 = {
    "system": """sinr_target_db user_antennas streams subcarriers bandwidth_mhz listeners
        min_rate static_power_dbm amplifier_efficiency precoder_csi""",
    "solver": """objective csi shared design_for work rate_margin""",
    "surface": """atom dipole_length_wavelengths dipole_efficiency min_amplitude
        amplitude_offset amplitude_exponent atom_power_mw max_travel_m phase_error_deg
        position_error_m""",
    "run": """formula listener_formula""",
    "channel": """model wavefront delay_spread_ns user_positions_m listener_bearings_deg
        listener_distance_m pilot_patterns pilot_power_dbm estimator coherence_symbols""",
}


def _keys(names: dict[str, str]) -> frozenset[str]:
    """Return the dotted keys for each section's ``names``, which stand between spaces."""
    return frozenset(f"{section}.{name}" for section in names for name in names[section].split())


IN_RUN_DIGESTS = _keys(_FIRST_RELEASE)
IN_CODE_DIGESTS = IN_RUN_DIGESTS | _keys(_ADDED_UNTIL_0_4)
