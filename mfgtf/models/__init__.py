"""Models in formulas: stochastic control with a crowd, by Riccati's equation, on a lattice or by networks."""
