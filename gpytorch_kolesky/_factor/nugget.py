"""The nugget: a share of each diagonal entry, added so that a block's Cholesky factorization exists.

It sets the floor of every error, so it starts tiny and grows only for a block that fails.
"""

import numpy as np

from .._errors import NotDefiniteError, warn

FIRST = 1e-12  # above the rounding of a Cholesky factorization of some thousand rows
GROWTH = 10.0
LAST = 2e-3  # a block that needs more is not the matrix of a valid kernel
# Exact pivots are at least the nugget. One below this share of it is rounding error.
LEAST_PIVOT = 0.1
_HARMLESS = 2e-7  # the rounding of float32, which GPyTorch's own jitter exceeds


def report(nuggets: np.ndarray) -> None:
    """Raise if a block had no factorization with any nugget, and warn if one needed a large nugget."""
    largest = nuggets.max(initial=0.0)
    if largest > LAST:
        raise NotDefiniteError(
            "A block of the kernel matrix is not positive definite. Check that the hyperparameters are "
            "not NaN and the kernel is valid, and that every noise-free row has a variance above zero "
            "(a row of zero coefficients has none); or add noise."
        )
    if largest > _HARMLESS:
        warn(
            f"{np.count_nonzero(nuggets > _HARMLESS)} blocks of the kernel matrix were not positive definite "
            f"until up to {largest:.0e} of their diagonal was added. Add noise, or check that the kernel is "
            "valid."
        )
