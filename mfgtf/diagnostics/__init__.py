"""How good an answer is: its evaluation, its bounds and the report."""
