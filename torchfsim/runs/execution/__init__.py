"""Where chunks are solved: cores, clusters, and the memory that they need."""
