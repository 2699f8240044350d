"""A trained potential as a model, and what makes it ready to serve."""
