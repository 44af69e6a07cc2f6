"""Gradient ascent on the positions, the precoder and the phases at once."""
