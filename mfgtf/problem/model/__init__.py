"""A model in formulas: its statement, and the `Game` that it becomes."""
