"""The potentials: Keras layers with their exact derivatives."""
