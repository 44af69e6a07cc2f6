"""A run's summary, tables and TensorBoard logs."""
