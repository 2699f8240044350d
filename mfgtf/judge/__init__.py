"""The judge of each kind of problem: it scores answers, chooses between them, and gives the verdict."""
