"""TensorFlow functions as graphs: a user's, checked and frozen, and our own, compiled once for any numbers."""
