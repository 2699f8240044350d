"""Linear-quadratic games, by Riccati's equation."""
