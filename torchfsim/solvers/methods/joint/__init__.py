"""Gradient ascent on all blocks at once."""
