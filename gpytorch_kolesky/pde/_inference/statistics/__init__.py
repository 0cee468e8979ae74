"""Priors and linear regression, which know nothing of a PDE."""
