"""Answers as Keras models, and their signatures."""
