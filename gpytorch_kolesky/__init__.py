"""Gaussian processes with derivative measurements in near-linear time, for GPyTorch."""

import sys as _sys

from . import _released, pde  # noqa: F401
from ._differential import D, laplacian
from ._errors import AccuracyWarning, ConvergenceError
from ._fitting.fit import fit
from ._fitting.leave_one_out import leave_one_out
from ._fitting.model.gp import GP
from ._gpytorch.wrappers import PreconditionedKernel, VecchiaKernel
from ._kernels.matern import MaternKernel
from ._kernels.measurement import GradKernel, MeasurementKernel, MeasurementMean
from ._latent.likelihoods import (
    BinomialLikelihood,
    GammaLikelihood,
    MixedLikelihood,
    NegativeBinomialLikelihood,
    PoissonLikelihood,
)
from ._latent.model import LatentGP, LatentMarginalLogLikelihood
from ._operators.factorize import factorize
from ._operators.inverse_cholesky import InverseCholeskyLinearOperator
from ._operators.vecchia import VecchiaLinearOperator
from ._sparsity.maximin import maximin
from ._sparsity.options import Neighbors, Radius

__all__ = [
    "GP",
    "AccuracyWarning",
    "BinomialLikelihood",
    "ConvergenceError",
    "D",
    "GammaLikelihood",
    "GradKernel",
    "InverseCholeskyLinearOperator",
    "LatentGP",
    "LatentMarginalLogLikelihood",
    "MaternKernel",
    "MeasurementKernel",
    "MeasurementMean",
    "MixedLikelihood",
    "NegativeBinomialLikelihood",
    "Neighbors",
    "PoissonLikelihood",
    "PreconditionedKernel",
    "Radius",
    "VecchiaKernel",
    "VecchiaLinearOperator",
    "factorize",
    "fit",
    "laplacian",
    "leave_one_out",
    "maximin",
    "pde",
]

# Pickles then name the public package, whichever file defines a class.
for _package in (_sys.modules[__name__], pde):
    for _name in _package.__all__:
        if isinstance(_public := getattr(_package, _name), type):
            _public.__module__ = _package.__name__
