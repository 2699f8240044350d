"""The answer to a `Game`: controls, costs to go and densities, as TensorFlow functions of plain arrays."""
