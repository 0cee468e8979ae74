"""KL-optimal columns on both paths, their gradient, sweeps, kernel products and pCG."""
