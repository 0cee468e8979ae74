"""RBF-FD: finite differences from polyharmonic splines and polynomials, solved by Newton and a sparse LU.

The function of least norm breaks the equations between the points wherever that lowers its norm, and beside a
flux condition at a corner it leaks whole. A square system leaves nothing to choose, so nothing is gained.
"""
