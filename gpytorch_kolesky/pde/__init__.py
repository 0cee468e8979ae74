"""Nonlinear PDEs on point clouds, solved by Gaussian processes through the sparse factor."""

from ._evolve import evolve
from ._geometry import Ball, Box, Mesh, Polygon
from ._problem.conditions import Boundary, Dirichlet, Interior, Neumann, Observations, Periodic
from ._problem.fields import Constant
from ._solution.solution import Solution, load
from ._solve import solve

__all__ = [
    "Ball",
    "Boundary",
    "Box",
    "Constant",
    "Dirichlet",
    "Interior",
    "Mesh",
    "Neumann",
    "Observations",
    "Periodic",
    "Polygon",
    "Solution",
    "evolve",
    "load",
    "solve",
]
