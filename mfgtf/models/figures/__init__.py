"""The figures of a `Game`, under its own names."""
