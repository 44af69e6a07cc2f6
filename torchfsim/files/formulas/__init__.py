"""Reading channels through a formula or a map: which variable is which array, and its axes."""
