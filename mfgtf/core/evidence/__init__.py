"""Measures that several products take: a cost against an optimum, a match of rows, and exits."""
