"""Domains in one to three dimensions, and points inside them and on their boundaries."""

from ._domain import Ball, Box, Domain, Points, Polygon

__all__ = ["Ball", "Box", "Domain", "Points", "Polygon"]
