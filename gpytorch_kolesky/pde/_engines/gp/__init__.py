"""The paper's method: the most likely function under a Gaussian process that meets the equations."""
