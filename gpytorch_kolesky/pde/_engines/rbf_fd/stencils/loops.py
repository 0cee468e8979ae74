"""The compiled loop that fills the patches' matrices."""

import math

from numpy import ndarray

from ....._compiled.jit import compiled


@compiled
def fill_matrices(
    x: ndarray, weights: ndarray, power: int, exponents: ndarray, powers: ndarray, out: ndarray
) -> None:
    """For patches x, (b, k, d), whose unknowns have `weights`, (b, k, 1 + d), on the value and the gradient:
    their covariances under ±r^power, bordered by their monomials. `powers`, (d, degree + 2), is scratch."""
    size, dim = x.shape[1], x.shape[2]
    sign = 1.0 if power % 4 == 3 else -1.0
    for b in range(x.shape[0]):
        for i in range(size):
            for j in range(i + 1):
                squared = own = other = both = 0.0
                for axis in range(dim):
                    way = x[b, i, axis] - x[b, j, axis]
                    squared += way * way
                    own += weights[b, i, 1 + axis] * way
                    other -= weights[b, j, 1 + axis] * way
                    both += weights[b, i, 1 + axis] * weights[b, j, 1 + axis]
                entry = 0.0
                if squared > 0:
                    lower = sign * math.sqrt(squared)  # r^(power − 2)
                    for _ in range(power // 2 - 1):
                        lower *= squared
                    entry = weights[b, i, 0] * weights[b, j, 0] * squared
                    entry += power * (own * weights[b, j, 0] + other * weights[b, i, 0] - both)
                    if own * other != 0:
                        entry += power * (power - 2) * own * other / squared
                    entry *= lower
                out[b, i, j] = out[b, j, i] = entry
            for axis in range(dim):
                powers[axis, 0], powers[axis, 1] = 0.0, 1.0
                for degree in range(2, powers.shape[1]):
                    powers[axis, degree] = powers[axis, degree - 1] * x[b, i, axis]
            for term in range(len(exponents)):
                value, entry = 1.0, weights[b, i, 0]
                for axis in range(dim):  # by the product rule
                    degree = exponents[term, axis]
                    slope = weights[b, i, 1 + axis] * degree * powers[axis, degree]
                    entry = entry * powers[axis, degree + 1] + value * slope
                    value *= powers[axis, degree + 1]
                out[b, i, size + term] = out[b, size + term, i] = entry
