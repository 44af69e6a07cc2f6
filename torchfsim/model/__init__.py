"""Drops, propagation, rates and mobility sets: pure tensor functions, no I/O.

Shapes use B drops, G layouts, F subcarriers, M antennas, L layers of N atoms, K users with R
antennas and D streams each, and E listeners. A *drop* is one draw of the channels. *Points* are the
atoms' places in wavelengths from their layer's centre, and a *layout* is the points of all atoms.
"""
