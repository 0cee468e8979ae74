"""RBF-FD stencils: a field and its derivatives anywhere, from its unknowns at the nearest points."""
