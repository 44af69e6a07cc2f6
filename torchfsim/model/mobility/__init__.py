"""Where the atoms may go under each architecture."""
