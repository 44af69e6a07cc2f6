"""A batched search for the maximum of a function. It knows no channels, users or settings."""
