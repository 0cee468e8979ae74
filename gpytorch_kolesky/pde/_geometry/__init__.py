"""Domains in one to three dimensions, parts of their boundaries, and points on both.

A `Domain` is a `Region`: shapes combined by union, intersection and difference. A `NodeGenerator` lays the
solver's nodes on the domains and parts of one problem.
"""

from .arrays import Array, Index, Mask
from .domain import (
    Ball,
    Box,
    Domain,
    Part,
    Points,
    Polygon,
    domain_from_state,
    domain_state,
    overlap,
    refusing_shape_gradient,
)
from .export import simplices, write_fields
from .generator import NodeGenerator, Nodes
from .meshes.mesh import Mesh
from .points.spacing import Spacing, graded
from .quadrature import Quadrature, is_curved, quadrature

__all__ = [
    "Array",
    "Ball",
    "Box",
    "Domain",
    "Index",
    "Mask",
    "Mesh",
    "NodeGenerator",
    "Nodes",
    "Part",
    "Points",
    "Polygon",
    "Quadrature",
    "Spacing",
    "domain_from_state",
    "domain_state",
    "graded",
    "is_curved",
    "overlap",
    "quadrature",
    "refusing_shape_gradient",
    "simplices",
    "write_fields",
]
