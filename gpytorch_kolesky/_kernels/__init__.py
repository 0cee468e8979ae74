"""Kernels and means, and what the factor needs to know of any GPyTorch kernel."""
