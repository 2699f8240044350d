"""A user's TensorFlow functions, checked and frozen as graphs."""
