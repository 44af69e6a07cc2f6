"""Runs on disk: chunks, storage, reports, TensorBoard and workers."""
