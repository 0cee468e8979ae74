"""The two kinds of sparsity that users choose between."""

import math
from dataclasses import KW_ONLY, dataclass, replace
from typing import Literal

from .._checks import as_count, as_number


@dataclass(frozen=True)
class Radius:
    """Keep a pair of points that lie within `rho` times the smaller of their lengthscales.

    Best in one to three dimensions: a column has about rho^d entries.

    Args:
        rho: larger is more accurate and slower.
        aggregation: near points whose lengthscales differ by at most this factor share a supernode,
            and so one Cholesky factorization. 1 turns supernodes off.
        k: a point's lengthscale is the distance to its k-th nearest earlier point.
        derivatives: "follow" puts each derivative right after its own point's value. "last" puts all
            derivatives after all values, as the paper's Algorithm 1 does; use it on grids only.
    """

    rho: float = 3.0
    _: KW_ONLY
    aggregation: float = 1.5
    k: int = 3
    derivatives: Literal["follow", "last"] = "follow"

    def __post_init__(self) -> None:
        if not (isinstance(self.rho, float) and self.rho == math.inf):
            object.__setattr__(self, "rho", as_number(self.rho, "rho", above=0))
        object.__setattr__(self, "aggregation", as_number(self.aggregation, "aggregation", least=1))
        object.__setattr__(self, "k", as_count(self.k, "k"))
        if self.derivatives not in ("follow", "last"):
            raise ValueError(f'derivatives must be "follow" or "last", but is {self.derivatives!r}.')


@dataclass(frozen=True)
class Neighbors:
    """Condition each point on all measurements at its nearest earlier points.

    Args:
        count: how many points. More are more accurate; the time grows as the cube of their number.
    """

    count: int = 30

    def __post_init__(self) -> None:
        object.__setattr__(self, "count", as_count(self.count, "The number of neighbors"))


Sparsity = Radius | Neighbors


def widened(sparsity: Sparsity, level: int, dim: int) -> Sparsity:
    """A pattern with three to four times the entries for each level."""
    if isinstance(sparsity, Neighbors):
        return Neighbors(sparsity.count * 3**level)
    return replace(sparsity, rho=sparsity.rho * 4 ** (level / max(dim, 2)))


def as_sparsity(sparsity: object, default: Sparsity) -> Sparsity:
    """A user's `sparsity`, checked, or the default for None."""
    if sparsity is None:
        return default
    if not isinstance(sparsity, Radius | Neighbors):
        raise TypeError(f"sparsity must be Radius(rho), Neighbors(count) or None, but got {sparsity!r}.")
    return sparsity
