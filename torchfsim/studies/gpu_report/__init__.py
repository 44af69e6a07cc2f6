"""``torchfsim doctor --report``: the whole check of a GPU, as one file."""
