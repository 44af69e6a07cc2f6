"""A run's folder, and what is read or exported from it."""
