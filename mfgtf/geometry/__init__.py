"""Regions of the plane, and shortest paths in them."""
