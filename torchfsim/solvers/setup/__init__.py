"""What is computed once for a run, before its first drop."""
