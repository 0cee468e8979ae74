"""Adaptive refinement on domains: place points, solve, estimate, mark, refine."""
