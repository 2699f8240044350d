"""The grid solver's own flow, served as a table."""
