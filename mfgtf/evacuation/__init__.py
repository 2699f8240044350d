"""A building that empties: Godunov's scheme for the people, and the time to get out, on the floor's triangles."""
