"""Policy iteration on networks."""
