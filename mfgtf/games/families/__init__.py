"""One network for every value of some parameters."""
