"""The specialists, each of which is quicker than the general stages on the problems that it takes."""
