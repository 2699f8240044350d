"""Deep potentials: fitted to a grid's plan or to searched routes, and then trained on the objective."""
