"""Formulas: text that is read without running it, as graphs that NumPy and TensorFlow evaluate."""
