"""What is asked: distributions, cost terms, Lagrangians and the paper's two problems."""
