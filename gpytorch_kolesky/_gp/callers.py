"""Two things that only the call stack can tell us, because GPyTorch has no hook for them.

If a later GPyTorch defeats either, results stay right and `KernelMatrix._matmul` warns of the lost factor.
"""

import sys
from collections.abc import Iterator
from typing import Any

from gpytorch.kernels import Kernel, ScaleKernel
from linear_operator.operators import MaskedLinearOperator
from linear_operator.operators.linear_operator_representation_tree import LinearOperatorRepresentationTree

from .._kernels.structure import acts_as


def _callers(*names: str, depth: int) -> Iterator[Any]:
    """`self` in each calling method that has one of these names, innermost first."""
    frame = sys._getframe(2)
    for _ in range(depth):
        if frame.f_back is None:
            return
        frame = frame.f_back
        if frame.f_code.co_name in names:
            yield frame.f_locals.get("self")


def enclosing_kernel(wrapper: Kernel) -> Kernel | None:
    """A kernel that is being evaluated around the wrapper, and is more than a scale factor."""
    for caller in _callers("forward", depth=16):
        is_around = isinstance(caller, Kernel) and caller is not wrapper and wrapper in caller.modules()
        if is_around and not acts_as(caller, ScaleKernel):
            return caller
    return None


def masking_tree() -> Any:
    """The recipe under construction for a `MaskedLinearOperator` around the operator that calls this.

    The NaN policy "mask" wraps the covariance in one, and `log_prob` then rebuilds it from that recipe.
    """
    for caller in _callers("__init__", depth=1):
        if isinstance(caller, LinearOperatorRepresentationTree) and caller._cls is MaskedLinearOperator:
            return caller
    return None
