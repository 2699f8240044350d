"""The optimal map between two clouds."""
