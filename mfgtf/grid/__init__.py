"""The grid solver and the finite-volume scorer. They share the problem with the neural solver, and nothing else."""
