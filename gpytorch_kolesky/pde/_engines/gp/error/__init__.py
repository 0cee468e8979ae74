"""The error of a solution under a Gaussian process, by defect correction."""
