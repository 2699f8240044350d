"""Problem files, tables and run folders."""
