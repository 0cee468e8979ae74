"""Unknowns from readings, with their uncertainty.

Where the equations determine the state, it is eliminated: only the unknowns θ have a prior, the readings are
G(θ) + noise, and each Gauss–Newton step is a linear regression whose evidence sets the prior and the noise.
Where they leave it open, the Gaussian process seeks the state and the unknowns jointly.
"""
