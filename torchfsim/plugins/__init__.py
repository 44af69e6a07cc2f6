"""Users' own code by name: its registry, its options and its fingerprint."""
