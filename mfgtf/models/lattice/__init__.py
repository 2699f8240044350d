"""A `Game` as a controlled Markov chain on a lattice (Kushner and Dupuis, 1992), solved in NumPy."""
