"""Problem files, run folders and their formats."""
