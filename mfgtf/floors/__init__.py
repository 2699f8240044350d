"""Floor plans: shortest paths, crowds on triangles, and evacuations."""
