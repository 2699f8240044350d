"""Keras layers: the potential with its exact derivatives, and the RK4 characteristics."""
