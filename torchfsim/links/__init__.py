"""*Links*: families of precoders, which lead from the channel H to what each user receives.

``base.py`` has their interface. The power budget and the noise are both 1 here. Shapes use B drops
(draws of the channels), C candidates or options, F subcarriers, M antennas, K users with R antennas
and D streams each, and E listeners, which receive without being served.
"""
