"""Planners for point clouds and time courses, and the couplings that they rest on."""
