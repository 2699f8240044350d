"""Sampling, the objective, optimizers, the driver loop and devices."""
