"""Several populations, and games with no objective: everyone plays at once."""
