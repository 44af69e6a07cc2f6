"""Where a method begins: at random, from a design, a network, a search or a user's code."""
