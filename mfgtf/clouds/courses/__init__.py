"""A flow through several snapshots, with any growth and noise."""
