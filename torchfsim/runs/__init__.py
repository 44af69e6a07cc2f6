"""Solving many drops, in memory or into a folder: chunks, workers, storage and reports."""
