"""Mesh files, read and written as plain arrays.

A reader accounts for every line or block of its file. What shapes the mesh is applied or refused by name,
what is known not to is passed over, and the rest is named in a warning.
"""

from .cells import CellBlock, dimensions_with, padded, sides_of
from .contents import MeshData
from .curves import CurvedNodes
from .reading import read_mesh
from .writing import mesh_writer

__all__ = [
    "CellBlock",
    "CurvedNodes",
    "MeshData",
    "dimensions_with",
    "mesh_writer",
    "padded",
    "read_mesh",
    "sides_of",
]
