"""From a formula or a map to our arrays: which variable is which, and how its axes lie."""
