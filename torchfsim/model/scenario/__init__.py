"""The drops: their geometry, their channels, and where those come from."""
