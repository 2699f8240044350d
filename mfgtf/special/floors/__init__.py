"""Solvers on a floor's triangles: a building that empties, and a crowded or noisy game."""
