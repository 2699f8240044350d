"""Where a potential starts, and its fit to a plan."""
