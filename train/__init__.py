"""Training of learned initialisations: ``torchfsim train [CONFIG]``."""
