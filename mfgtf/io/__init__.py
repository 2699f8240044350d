"""Tables, problem files and run folders."""
