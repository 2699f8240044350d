"""The one `Solution`: its queries, its export, its run folder and its figures."""
