"""Simulate an answer, and look for better responses to it."""
