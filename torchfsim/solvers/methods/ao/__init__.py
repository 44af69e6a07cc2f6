"""Alternating optimisation through semidefinite programmes."""
