"""Keeping the sparse factor where the likelihood leaves out missing targets, by a look at the call stack.

Under the NaN policy "mask", the marginal likelihood wraps our matrix in a `MaskedLinearOperator` and solves
with that. GPyTorch has no hook in between, so we adopt that operator when it first asks for our size. Should
this ever fail, it multiplies by our exact entries, and the wrapper warns that the factor is lost.
"""

import sys
from typing import Any

from linear_operator import LinearOperator
from linear_operator.operators import MaskedLinearOperator


class _Adopted(MaskedLinearOperator):
    """Leaves all algebra to the masked form of the matrix inside."""

    def evaluate_kernel(self) -> LinearOperator:
        return self.base.masked(self.row_mask)

    def repeat(self, *sizes: Any) -> LinearOperator:
        return self.evaluate_kernel().repeat(*sizes)

    def _cholesky(self, upper: bool = False) -> LinearOperator:
        return self.evaluate_kernel()._cholesky(upper)

    def solve(self, *args: Any, **kwargs: Any) -> Any:
        return self.evaluate_kernel().solve(*args, **kwargs)

    def inv_quad_logdet(self, *args: Any, **kwargs: Any) -> Any:
        return self.evaluate_kernel().inv_quad_logdet(*args, **kwargs)


def adopt_caller(matrix: LinearOperator) -> None:
    """Take over the `MaskedLinearOperator` that is asking this matrix for its `size`, if one is."""
    caller = sys._getframe(2)
    if caller.f_code is MaskedLinearOperator._size.__code__:
        masked = caller.f_locals["self"]
        if type(masked) is MaskedLinearOperator and masked.base is matrix and masked.row_eq_col_mask:
            masked.__class__ = _Adopted
