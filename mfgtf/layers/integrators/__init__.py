"""Runge-Kutta steps along the characteristics."""
