"""Figures of sweeps and runs."""
