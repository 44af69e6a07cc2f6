"""Proposing settings that load a file."""
