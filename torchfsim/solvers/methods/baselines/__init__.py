"""Classical precoders and metaheuristics to compare with."""
