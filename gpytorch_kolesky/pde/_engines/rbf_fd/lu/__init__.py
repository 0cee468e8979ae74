"""Sparse LU by nested dissection, with LAPACK on dense fronts."""
