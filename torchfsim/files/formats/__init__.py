"""Channels, designs, settings, exports and checkpoints as files."""
