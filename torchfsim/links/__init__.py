"""Precoder families: from the channel H to what each user hears."""
