"""Users' files in and out: settings, channels, designs, exports and checkpoints."""
