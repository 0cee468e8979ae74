"""Conditioning, prediction, and the two kernels that bring them to an ExactGP."""
