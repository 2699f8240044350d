"""A walk to the nearest goal, in closed form."""
