"""Ways to serve the crowd's density without a walk back to the start."""
