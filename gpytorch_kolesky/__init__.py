"""Gaussian processes with derivative measurements in near-linear time, for GPyTorch."""

from . import pde
from ._differential import D, laplacian
from ._errors import AccuracyWarning, ConvergenceError
from ._gp.wrappers import PreconditionedKernel, VecchiaKernel
from ._kernels.matern import MaternKernel
from ._kernels.measurement import GradKernel, MeasurementKernel, MeasurementMean
from ._operators.factorize import factorize
from ._operators.inverse_cholesky import InverseCholeskyLinearOperator
from ._operators.vecchia import VecchiaLinearOperator
from ._sparsity.maximin import maximin
from ._sparsity.options import Neighbors, Radius

__all__ = [
    "AccuracyWarning",
    "ConvergenceError",
    "D",
    "GradKernel",
    "InverseCholeskyLinearOperator",
    "MaternKernel",
    "MeasurementKernel",
    "MeasurementMean",
    "Neighbors",
    "PreconditionedKernel",
    "Radius",
    "VecchiaKernel",
    "VecchiaLinearOperator",
    "factorize",
    "laplacian",
    "maximin",
    "pde",
]
