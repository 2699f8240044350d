"""Agents, the devices that move them, and what they pay."""
