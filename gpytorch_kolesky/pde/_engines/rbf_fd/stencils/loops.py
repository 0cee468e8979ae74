"""The compiled loops that fill the patches' matrices, and that find which points a gap hides."""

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


@compiled
def cross_screens(
    origins: ndarray,
    targets: ndarray,
    near: ndarray,
    discs: ndarray,
    opposed: float,
    on_face: float,
    hidden: ndarray,
) -> None:
    """Set `hidden`, (n, k), where the way from an origin, (n, d), to a target, (n, k, d), leaves the domain
    through one disc and then enters it through an opposed one.

    `discs`, (m, 2d + 1), are centres, normals and radii, and `near`, (n, g), those to try for each origin.
    """
    dim = origins.shape[1]
    for i in range(len(origins)):
        for k in range(targets.shape[1]):
            leaves_at, leaves_by = math.inf, -1
            for is_entering in (False, True):
                for disc in near[i]:
                    height = rise = 0.0
                    for axis in range(dim):
                        height += discs[disc, dim + axis] * (origins[i, axis] - discs[disc, axis])
                        rise += discs[disc, dim + axis] * (targets[i, k, axis] - origins[i, axis])
                    slack = on_face * discs[disc, -1]
                    if (height > slack) != is_entering or (height + rise > slack) == is_entering:
                        continue
                    share, squared, cosine = -height / rise, 0.0, 0.0
                    for axis in range(dim):
                        way = targets[i, k, axis] - origins[i, axis]
                        squared += (origins[i, axis] + share * way - discs[disc, axis]) ** 2
                        cosine += discs[disc, dim + axis] * discs[leaves_by, dim + axis]
                    if squared > discs[disc, -1] ** 2:
                        continue
                    if not is_entering and share < leaves_at:
                        leaves_at, leaves_by = share, disc
                    elif is_entering and share >= leaves_at - on_face and cosine < opposed:
                        hidden[i, k] = True
                if leaves_by < 0:
                    break
