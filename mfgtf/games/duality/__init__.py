"""The bound on an answer's distance from the optimum, by agents' best responses."""
