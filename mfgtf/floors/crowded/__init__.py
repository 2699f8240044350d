"""A crowded or noisy game on a floor's triangles."""
