"""Descent on the true objective: the loop, recipes, optimizers and checkpoints."""
