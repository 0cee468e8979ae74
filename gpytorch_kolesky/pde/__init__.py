"""Nonlinear PDEs on point clouds, solved by Gaussian processes through the sparse factor."""

from ._conditions import Boundary, Dirichlet, Interior, Neumann, Observations, Periodic
from ._evolve import evolve
from ._geometry import Ball, Box, Polygon
from ._solution import Solution, load
from ._solve import solve

__all__ = [
    "Ball",
    "Boundary",
    "Box",
    "Dirichlet",
    "Interior",
    "Neumann",
    "Observations",
    "Periodic",
    "Polygon",
    "Solution",
    "evolve",
    "load",
    "solve",
]
