"""Transport between point clouds: two of them, or a time course."""
