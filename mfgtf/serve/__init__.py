"""The serving signatures and their export."""
