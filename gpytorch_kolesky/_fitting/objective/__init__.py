"""What `fit` maximizes: a log likelihood, with its gradient and its Fisher information."""
