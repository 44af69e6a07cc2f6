"""Precoder families: from the channel H to what each user hears. ``base.py`` has their interface.

The power budget and the noise are both 1 here. Shapes use B drops, C candidates or options,
F subcarriers, M antennas, K users with R antennas and D streams each, and E listeners.
"""
