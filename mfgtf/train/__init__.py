"""Descents on the true objective and on the HJB equation, for any motion."""
