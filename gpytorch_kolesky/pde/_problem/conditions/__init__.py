"""The conditions that define a problem. Each becomes a block: residuals at points."""

from .base import Condition, as_conditions, bounds_of, can_bind, is_complex, per_point, require_arguments
from .data import Dirichlet, Neumann, Observations
from .equations import Boundary, Interior
from .periodic import Periodic

__all__ = [
    "Boundary",
    "Condition",
    "Dirichlet",
    "Interior",
    "Neumann",
    "Observations",
    "Periodic",
    "as_conditions",
    "bounds_of",
    "can_bind",
    "is_complex",
    "per_point",
    "require_arguments",
]
