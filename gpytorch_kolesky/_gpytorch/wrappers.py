"""The two kernels that bring the sparse factor to an `ExactGP`."""

import functools
import traceback
from collections.abc import Callable
from typing import Any

import numpy as np
from gpytorch import Module, settings
from gpytorch.kernels import Kernel
from gpytorch.lazy import LazyEvaluatedKernelTensor
from linear_operator import LinearOperator
from linear_operator.utils.warnings import PerformanceWarning
from torch import Tensor

from .._checks import as_count
from .._errors import warn
from .._factor.reading import read_kernel
from .._factor.sparse_cholesky import Factor
from .._gradients import refuse_transforms
from .._kernels.matern import result_dtype
from .._kernels.structure import active_axes, called, evaluates_lazily, require_kernel
from .._operators.definite import is_large
from .._operators.inverse_cholesky import InverseCholeskyLinearOperator
from .._regression.distributed import Ranks
from .._regression.exact import ExactSystem
from .._regression.neighbours.arrangement import Arrangement, arrange, arrange_preconditioner
from .._regression.neighbours.plans import PlanCache
from .._regression.problem import Problem
from .._regression.vecchia.posterior import DENSE_LIMIT, VecchiaPosterior
from .._regression.vecchia.system import VecchiaSystem
from .._sparsity.options import Neighbors, Sparsity, as_sparsity
from . import options
from .botorch import meet_botorch
from .hook import preconditioner_hook
from .matrices.kernel import KernelMatrix, Source
from .matrices.noisy import NoisyKernelMatrix
from .matrices.wrapped import CholeskyMatrix
from .prediction import Strategy
from .stand_in import StandIn

_IN_VARIATIONAL_MODEL = "cannot speed up a variational model"


class _Wrapper(StandIn):
    _is_approximate = False  # whether its density is the Vecchia approximation's

    def __init__(self, kernel: Kernel, sparsity: Sparsity | None, rank: int | None, ranks: Ranks) -> None:
        require_kernel(kernel)
        rank = None if rank is None else as_count(rank, "rank", least=0)
        is_default = sparsity is None
        sparsity = as_sparsity(sparsity, Neighbors())
        if any(isinstance(module, _Wrapper) for module in kernel.modules()):
            raise ValueError("This kernel is already wrapped. Use one wrapper, around the whole kernel.")
        super().__init__(kernel)
        self._sparsity, self._is_default, self._rank, self._ranks = sparsity, is_default, rank, ranks
        self._forget()

    def _forget(self) -> None:
        self._plans = PlanCache(self._ranks)
        self._said: set[str] = set()
        meet_botorch()

    def __getstate__(self) -> dict[str, Any]:
        return {
            name: value for name, value in super().__getstate__().items() if name not in ("_plans", "_said")
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Release 0.1's VecchiaKernel had no low-rank part.
        super().__setstate__({"_rank": 0, **state, "_ranks": state["_ranks"] or Ranks()})
        self._forget()

    def _with_inside(self, change: Any) -> Kernel:
        twin = super()._with_inside(change)
        twin._forget()
        return twin

    def _apply(self, *args: Any, **kwargs: Any) -> Any:
        meet_botorch()  # its models call `to` on their modules
        return super()._apply(*args, **kwargs)

    def _load_from_state_dict(self, *args: Any, **kwargs: Any) -> None:
        self._forget()
        super()._load_from_state_dict(*args, **kwargs)

    def __call__(self, x1: Tensor, x2: Tensor | None = None, diag: bool = False, **params: Any) -> Any:
        refuse_transforms()
        if diag:
            return self.kernel(x1, x2, diag=True, **params)
        first, second = (x.unsqueeze(-1) if x.dim() == 1 else x for x in (x1, x1 if x2 is None else x2))
        if first.shape[-1] != second.shape[-1]:
            raise ValueError(
                f"The two sets of points have dimensions {first.shape[-1]} and {second.shape[-1]}."
            )
        every, is_lazy = tuple(range(first.shape[-1])), evaluates_lazily()
        is_nested = not is_lazy  # GPyTorch turns lazy evaluation off while one kernel calls another
        if type(self.kernel).__call__ is not Kernel.__call__:
            kernel, _ = called(self.kernel, every, is_lazy=is_lazy)
            return self._matrix(kernel, first, second, params, self, is_nested)
        if self.active_dims is not None:
            first, second = (x[..., list(active_axes(self, every))] for x in (first, second))
        return self._matrix(self.kernel, first, second, params, self.forward, is_nested)

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Any:
        if diag:
            return self.kernel.forward(x1, x2, diag=True, **params)
        return self._matrix(self.kernel, x1, x2, params, self.forward, True)

    def _matrix(
        self, kernel: Kernel, x1: Tensor, x2: Tensor, params: dict[str, Any], call: Any, is_nested: bool
    ) -> LinearOperator:
        """The operator of `kernel.forward(x1, x2, **params)`. `call` makes it again, for a pickle."""
        if _is_in_variational_model():
            self._warn_slow(
                _IN_VARIATIONAL_MODEL,
                "For labels, counts and other likelihoods at scale, derive the model from "
                "gpytorch_kolesky.LatentGP, which needs no inducing points; or leave the wrapper out.",
            )
        if self._ranks.has_missed_the_group():
            self._warn_slow(
                "was made before init_process_group, when torch.distributed.group.WORLD is still None, so it "
                "has no process_group and every rank does all the work",
                "Make it after init_process_group, with or without a group.",
            )
        by_axis = params.pop("last_dim_is_batch", False)
        stock = functools.partial(LazyEvaluatedKernelTensor, x1, x2, kernel, by_axis, **params)
        if _has_algebra_of_its_own(kernel):
            self._warn_slow("wraps an approximation with algebra of its own, which takes over unchanged")
            return stock().evaluate_kernel() if is_nested else stock()
        dtype, points = result_dtype(self, x1), x1 if x1.numel() else x2
        if not points.numel():
            return stock()
        twin, fault = (kernel, "it has last_dim_is_batch") if by_axis else read_kernel(kernel, points, params)
        if fault is not None:
            matrix = CholeskyMatrix(stock(), wrapper=self, dtype=dtype)
            matrix = matrix.evaluate_kernel() if is_nested else matrix
            self._warn_slow(
                f"cannot factor its kernel, since {fault}. Dense Cholesky takes over, in cubic time"
            )
            return matrix
        x1, x2 = (x if x.is_floating_point() else x.double() for x in (x1, x2))
        source = Source(twin, functools.partial(call, **params))
        return KernelMatrix.of(x1, x2, source, wrapper=self, is_nested=is_nested, dtype=dtype)

    def prediction_strategy(self, *args: Any, **kwargs: Any) -> Any:
        if _has_algebra_of_its_own(self.kernel):
            return self.kernel.prediction_strategy(*args, **kwargs)
        return Strategy(self, *args, **kwargs)

    def _warn_slow(self, what: str, advice: str | None = None) -> None:
        """Say once that "<the wrapper> <what>". In a variational model, only that is said."""
        if self._said.isdisjoint((what, _IN_VARIATIONAL_MODEL)):
            name = type(self).__name__
            advice = advice or (
                f"For speed, put it outermost, around one whole kernel, as in {name}(a + b), and let "
                "`forward` only scale its result or add a diagonal."
            )
            warn(f"{name} {what}. {advice}", PerformanceWarning)
            self._said.add(what)

    def _warn_lost(self) -> None:
        self._warn_slow(
            "gave its matrix to another kernel, operator or dense tensor, where the sparse factor is lost. "
            "Any solve is then GPyTorch's own, which is inexact above settings.max_cholesky_size"
        )

    # What the matrices ask of a wrapper.

    def _plan(self, problem: Problem) -> Arrangement:
        """A new order, neighbours and pivots for the problem."""
        raise NotImplementedError

    def _system(self, problem: Problem, plan: Callable[[], Arrangement]) -> Any:
        """What gives the quadratic form and the log-determinant of the likelihood."""
        raise NotImplementedError

    def _exact_system(self, problem: Problem) -> ExactSystem:
        """What solves exactly with K + noise."""
        raise NotImplementedError

    def _posterior(self, problem: Problem, residuals: Tensor) -> Any:
        """The GP given the targets less their mean, (rows, k)."""
        raise NotImplementedError

    def _hook(self, matrix: NoisyKernelMatrix) -> tuple[Any, Any, Any]:
        """The preconditioner for GPyTorch's own CG: P⁻¹ as a function, P, and log det P; or three Nones."""
        return None, None, None

    def _avoids_dense(self, rows: int) -> bool:
        """Whether the likelihood of this many rows should do without a dense Cholesky factor."""
        return True

    def _root(self, matrix: NoisyKernelMatrix) -> LinearOperator | None:
        """A sparse root for prior samples, if there is one."""
        return None


def _is_in_variational_model() -> bool:
    """Whether a variational strategy is among the callers. Only the advice depends on it."""
    callers = (frame.f_globals.get("__name__", "") for frame, _ in traceback.walk_stack(None))
    return any(name.startswith("gpytorch.variational") for name in callers)


def _has_algebra_of_its_own(kernel: Kernel) -> bool:
    """Whether a kernel inside keeps caches or adds terms to the loss, as inducing points and grids do."""
    return any(
        type(module)._clear_cache is not Module._clear_cache or module._added_loss_terms
        for module in kernel.modules()
        if isinstance(module, Kernel)
    )


class PreconditionedKernel(_Wrapper):
    """The exact GP of `kernel`, with solves that converge, in memory that is linear for large data.

    Use it as the outermost `covar_module` of an `ExactGP`. It solves with K + noise under the preconditioner
    LLᵀ + (UUᵀ)⁻¹, where L has low rank and U is the sparse inverse-Cholesky factor of the rest; or by dense
    Cholesky, where that is cheaper.

    Args:
        kernel: any GPyTorch kernel.
        sparsity: of U. The default is `Neighbors(60)`, and down to 20 where a point can have many rows.
        rank: of L. The default is 100, and more if the solves prove slow.
    """

    def __init__(self, kernel: Kernel, *, sparsity: Sparsity | None = None, rank: int | None = None) -> None:
        super().__init__(kernel, sparsity, rank, Ranks())

    def _plan(self, problem: Problem) -> Arrangement:
        rank = options.exact_options(len(problem.rows), self._rank).rank or 0
        return arrange_preconditioner(problem, None if self._is_default else self._sparsity, rank)

    def _system(self, problem: Problem, plan: Callable[[], Arrangement]) -> ExactSystem:
        return ExactSystem(problem, lambda: plan().plan, options.exact_options(len(problem.rows), self._rank))

    def _exact_system(self, problem: Problem) -> ExactSystem:
        return self._system(problem, lambda: self._plans.get(problem, lambda: self._plan(problem)))

    def _posterior(self, problem: Problem, residuals: Tensor) -> Any:
        return self._exact_system(problem).posterior(residuals)

    def _hook(self, matrix: NoisyKernelMatrix) -> tuple[Any, Any, Any]:
        return preconditioner_hook(matrix)

    def _avoids_dense(self, rows: int) -> bool:
        return not (options.wants_dense(rows) or options.is_turned_off(settings.fast_computations.log_prob))


class VecchiaKernel(_Wrapper):
    """The GP of `kernel` in near-linear time and memory: K + noise ≈ LLᵀ + (UUᵀ)⁻¹.

    Use it as the outermost `covar_module` of an `ExactGP`. L has low rank, and U is the sparse
    inverse-Cholesky factor of the rest, with neighbours chosen by the kernel. The likelihood is
    deterministic.

    Args:
        kernel: any GPyTorch kernel.
        sparsity: a larger one is more accurate and slower. The default is `Neighbors(30)`, or up to 172
            points the full pattern, which is then cheaper.
        rank: of L. The default chooses it from the problem, and is 0 where it does not pay.
        process_group: a `torch.distributed` group whose ranks, each with the same data, share the work.
            Call `init_process_group` first: until then `torch.distributed.group.WORLD` is None.
    """

    _is_approximate = True

    def __init__(
        self,
        kernel: Kernel,
        *,
        sparsity: Sparsity | None = None,
        rank: int | None = None,
        process_group: Any = None,
    ) -> None:
        super().__init__(kernel, sparsity, rank, Ranks.of(process_group))

    def _plan(self, problem: Problem) -> Arrangement:
        return arrange(problem, None if self._is_default else self._sparsity, self._rank)

    def _system(self, problem: Problem, plan: Callable[[], Arrangement]) -> VecchiaSystem:
        return VecchiaSystem(problem, plan(), self._ranks)

    def _exact_system(self, problem: Problem) -> ExactSystem:
        # A solve meets exact blocks of the kernel, beside which the approximation's would be far off.
        if is_large(len(problem.rows)):
            self._warn_slow(
                "was asked for a solve outside its likelihood and predictions, which takes quadratic time"
            )
        chosen = options.exact_options(len(problem.rows), None)
        return ExactSystem(
            problem, lambda: arrange_preconditioner(problem, None, chosen.rank or 0).plan, chosen
        )

    def _posterior(self, problem: Problem, residuals: Tensor) -> VecchiaPosterior:
        asked = settings.max_cholesky_size.value()  # a lowered limit keeps the sparse ways
        limit = DENSE_LIMIT if is_large(asked + 1) else asked
        return VecchiaPosterior(problem, residuals, self._sparsity, self._rank, self._ranks, limit)

    def _root(self, matrix: NoisyKernelMatrix) -> LinearOperator | None:
        if matrix.noise.shape[-1] > 1:
            return None
        factors = []
        for problem in map(matrix.problem, np.ndindex(*matrix._distinct())):
            # A square root has no room for a low-rank part, nor for merged repeats.
            plan = arrange(problem, self._sparsity, 0, merges=False).plan
            factors.append(Factor.of(problem.covariance, plan, problem.noise))
        factor = InverseCholeskyLinearOperator._of(factors, matrix._distinct(), matrix.dtype)
        return factor._expand_batch(matrix.batch_shape).inverse().mT
