"""A Markov chain shared out among ranks, and means over its states."""
