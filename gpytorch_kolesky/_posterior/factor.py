"""The posterior's own sparse factor V, where VVᵀ ≈ UUᵀ + W.

Rows z have the prior N(0, (UUᵀ)⁻¹), and each is seen with a precision of its own, which may be zero. So the
posterior's precision is UUᵀ + W, for a diagonal W. Its incomplete Cholesky factor (Schäfer, Katzfuss and
Owhadi, arXiv:2004.14455, section 4.1) gives variances, draws and the log-determinant, and preconditions
solves.
"""

import functools
import math
import weakref
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from .._compiled.lanes import LANES
from .._compiled.threads import offsets
from .._factor.covariance import index_on
from .._factor.loops.sweeps import SOLVE, TRANSPOSED_SOLVE
from .._factor.pcg import differentiable_solve, lanczos_matrices, pcg
from .._factor.sparse_cholesky import Columns, Factor
from .._gradients import first_order_only
from .._sparsity.pattern import Pattern, ranges
from .._sparsity.plan import Plan, inverse_permutation
from .conditioning import solved
from .loops import elimination, sparse_solves
from .loops.elimination import Eliminated, Inputs
from .loops.sparse_solves import Functionals

DROP = 1e-3  # a variance errs by up to about ten times this
# Less is dropped only while V has fewer entries than this many times U's, or than so many for each row.
_MOST_FILL, _MODEST_COLUMN, _LEAST_DROP = 4, 256, 1e-10
_MOST_PENDING = 32  # rows; so many more iterations cost what an elimination does
_BANDS_PER_DOUBLING = 2
_LANCZOS_STEPS = 6
_REMEDY = "Use a rougher kernel or more noise."


class PosteriorFactor:
    """Vectors are float64 columns, (n, k), in the rows of `prior`. Results are differentiable in U and W.

    Args:
        prior: U.
        precisions: (n,), the diagonal of W.
        constant: (n,), the rows of a constant function, on which V is then exact: one at values and zero at
            derivatives, up to a scale. Data on derivatives need it. Values alone do better without.
        drop: an entry outside U's pattern is dropped below this share of the diagonal of what the data add.
            If a pivot then fails, it is lowered.
        like: a factor for the same plan, whose pattern serves in place of `drop` while no pivot fails.
            That makes results smooth in U and W.
    """

    def __init__(
        self,
        prior: Factor,
        precisions: Tensor,
        constant: Tensor | None = None,
        *,
        drop: float = DROP,
        like: "PosteriorFactor | None" = None,
    ) -> None:
        if precisions.shape != (len(prior),) or not ((precisions >= 0) & precisions.isfinite()).all():
            raise ValueError(f"The factor needs {len(prior)} finite precisions, none of them negative.")
        if like is not None and like.prior.plan is not prior.plan:
            raise ValueError("A pattern serves only the plan that it was made for.")
        self._start(prior, precisions, constant, drop if like is None else like.drop)
        order = _order_of(prior.plan)
        inputs = _inputs(prior, order, _on_cpu(self.constant))
        by_step = precisions[index_on(order.rows, precisions.device)]
        kept = None if like is None else like._columns.pattern
        out, mended = elimination.eliminate(inputs, _on_cpu(by_step), math.inf if kept else drop, kept)
        while mended and self._may_keep_more(len(out.values)):
            self.drop /= 30
            out, mended = elimination.eliminate(inputs, _on_cpu(by_step), self.drop)
        self._finish(order, out.start, out.parents, _Elimination.apply(inputs, out, prior.values, by_step))

    def _start(self, prior: Factor, precisions: Tensor, constant: Tensor | None, drop: float) -> None:
        self.prior, self.precisions, self.drop = prior, precisions, drop
        self.constant = torch.zeros_like(precisions) if constant is None else constant.detach()
        self.pending = 0  # rows that `extended` has added since the last elimination

    def _finish(self, order: "_Order", start: ndarray, parents: ndarray, values: Tensor) -> None:
        self._order, steps = order, np.arange(len(start))
        self._rows, self._steps = (index_on(each, values.device) for each in (order.rows, order.steps))
        self._columns = Columns(Pattern(steps, start, parents, start + steps), values, steps[-2::-1].copy())

    def __len__(self) -> int:
        return len(self.prior)

    def _may_keep_more(self, entries: int) -> bool:
        most = max(_MOST_FILL * len(self.prior.values), _MODEST_COLUMN * len(self))
        return self.drop > _LEAST_DROP and entries < most

    def extended(
        self, prior: Factor, precisions: Tensor, constant: Tensor | None, places: ndarray
    ) -> "PosteriorFactor":
        """For a U with a few more columns after ours, of one row each. `places` numbers our rows, then those.

        V keeps its columns, and so leaves out what the new data tell of the old rows. Each such row costs
        a solve about one more iteration, and `refined` eliminates anew if it matters.
        """
        count, old = len(prior) - len(self), self._columns.pattern
        if self.pending + count > _MOST_PENDING:
            return PosteriorFactor(prior, precisions, constant, drop=self.drop)
        plan, other = prior.plan, PosteriorFactor.__new__(PosteriorFactor)
        other._start(prior, precisions, constant, self.drop)
        supernodes = plan.sequence[: -count - 1 : -1]
        slots, lengths = plan.pattern.first[supernodes], np.diff(plan.pattern.parent_start)[supernodes]
        rows = np.concatenate([plan.rows[slots], places[self._order.rows]])
        order = _Order(plan.slots[rows], supernodes[:0], rows, inverse_permutation(rows))

        entries = _on_cpu(prior.values)[ranges(plan.pattern.value_start[supernodes], lengths + 1)]
        ends = offsets(lengths + 1)[1:] - 1
        pivots = np.sqrt(entries[ends] ** 2 + _on_cpu(precisions)[rows[:count]])
        entries *= np.repeat(entries[ends] / pivots, lengths + 1)
        entries[ends] = pivots
        parents = plan.pattern.parents[ranges(plan.pattern.parent_start[supernodes], lengths)]
        other._finish(
            order,
            np.concatenate([offsets(lengths)[:-1], lengths.sum() + old.parent_start]),
            np.concatenate(
                [order.steps[plan.rows[parents]].astype(np.uint32), old.parents + np.uint32(count)]
            ),
            torch.cat([torch.from_numpy(entries).to(precisions.device), self._columns.values]),
        )
        other.pending = self.pending + count
        # Ours serve as they are, and a new row's are those of its nearest parent.
        nearest = plan.rows[plan.pattern.parents[plan.pattern.parent_start[-count - 1 : -1]]]
        sources = inverse_permutation(places)
        sources[places[len(self) :]] = sources[nearest]
        other.scales = self.scales.index_select(0, index_on(sources, precisions.device))
        return other

    def precision_times(self, vectors: Tensor) -> Tensor:
        """(UUᵀ + W) · vectors."""
        return torch.addcmul(self.prior.precision(vectors), self.precisions[:, None], vectors)

    def root_times(self, functionals: Tensor) -> Tensor:
        """R = V⁻¹ · functionals, so that RᵀR is the posterior covariance of functionalsᵀz."""
        return self._columns.apply(functionals.index_select(0, self._rows), SOLVE)

    def draws(self, white: Tensor) -> Tensor:
        """V⁻ᵀ · white: centred draws from the posterior, if `white` is standard normal."""
        return self._columns.apply(white, TRANSPOSED_SOLVE).index_select(0, self._steps)

    def covariance_times(self, vectors: Tensor) -> Tensor:
        """(VVᵀ)⁻¹ · vectors."""
        return self.draws(self.root_times(vectors))

    def solve(self, rhs: Tensor, tolerance: float = 1e-6, start: Tensor | None = None) -> Tensor:
        """(UUᵀ + W)⁻¹ · rhs by pCG, which is the posterior mean if rhs is W times the targets.

        The error in the norm of UUᵀ + W is at most `tolerance` times the solution's norm, or times √n if that
        is less. So a typical row of a mean errs by `tolerance` standard deviations, however low the noise.
        """

        def tighten(solution: Tensor, norms: Tensor, residual: float) -> float:
            return tolerance / max(1.0, float(norms.max()) / math.sqrt(len(self)))

        def iterate(vectors: Tensor) -> Tensor:
            return solved(
                self.precision_times,
                self.covariance_times,
                vectors,
                tolerance,
                _REMEDY,
                start=start if vectors is rhs else None,
                tighten=tighten if vectors.numel() else None,
            )

        has_grad = self.prior.values.requires_grad or self.precisions.requires_grad
        return differentiable_solve(iterate, self.precision_times, rhs, matrix_has_grad=has_grad)

    def logdet(self) -> Tensor:
        """log det(I + KW), where K = (UUᵀ)⁻¹."""
        pivots = self._columns.values[index_on(self._columns.pattern.value_start[1:] - 1, self._rows.device)]
        return 2 * (pivots / self.prior.diagonal()[self._rows]).log().sum()

    def variances(self) -> Tensor:
        """(n,): the posterior variance of each row."""
        rows = np.arange(len(self))
        return self.variances_of(np.arange(len(self) + 1), rows, torch.ones_like(self.precisions))

    def variances_of(self, start: ndarray, rows: ndarray, weights: Tensor) -> Tensor:
        """The posterior variance of each Σₖ weights[k] · z[rows[k]], over k in start[i]:start[i + 1].

        Each sum has at least one term, and is fastest if its first row tells where it lies.
        """
        order = np.argsort(self.prior.slots[rows[start[:-1]]], kind="stable")
        return _Variances.apply(self, start, self._order.steps[rows], order, weights, self._columns.values)

    @functools.cached_property
    def scales(self) -> Tensor:
        """(n, 32) fixed draws, with no graph. Their mean square is any sum's variance, to about a quarter."""
        with torch.inference_mode(False), torch.no_grad():
            return self.draws(self._white(4 * LANES))

    @functools.cached_property
    def _scales_by_step(self) -> ndarray:
        """(n, LANES) such draws, which tell a sparse solve what it may leave out."""
        with torch.no_grad():
            return _on_cpu(self._columns.apply(self._white(LANES), TRANSPOSED_SOLVE))

    def _white(self, count: int) -> Tensor:
        white = np.random.default_rng(0).standard_normal((len(self), count))
        return torch.from_numpy(white).to(self._rows.device)

    @functools.cached_property
    def error(self) -> float:
        """The largest relative error of the variance of any sum of rows, beside that under UUᵀ + W.

        That is the distance from one of the extreme eigenvalues of V⁻¹(UUᵀ + W)V⁻ᵀ, which Lanczos finds.
        """
        iterates = pcg(
            lambda vectors: self.root_times(self.precision_times(self.draws(vectors))),
            lambda residuals: residuals,
            self._white(1),
            tolerance=1e-14,
            limit=_LANCZOS_STEPS,
        )
        matrix = lanczos_matrices(iterates)[0].cpu()
        return float((torch.linalg.eigvalsh(matrix) - 1).abs().max()) if matrix.isfinite().all() else math.inf

    def refined(self, error: float) -> "PosteriorFactor":
        """This factor, or one that drops less, so that its `error` is at most this if that can be had."""
        factor = self
        if self.pending and self.error > error:
            factor = PosteriorFactor(self.prior, self.precisions, self.constant, drop=self.drop)
        while factor.error > error and factor._may_keep_more(len(factor._columns.values)):
            # The error is about proportional to the threshold.
            drop = max(factor.drop * max(error / factor.error / 2, 0.01), _LEAST_DROP)
            factor = PosteriorFactor(self.prior, self.precisions, self.constant, drop=drop)
        return factor


def _on_cpu(tensor: Tensor) -> ndarray:
    return tensor.detach().cpu().contiguous().numpy()


class _Order(NamedTuple):
    """The order of elimination."""

    slots: ndarray  # U's slot at each step
    supernodes: ndarray  # and its supernode
    rows: ndarray  # the caller's row at each step
    steps: ndarray  # the step of each of the caller's rows


_orders: "weakref.WeakKeyDictionary[Plan, _Order]" = weakref.WeakKeyDictionary()


def _order_of(plan: Plan) -> _Order:
    """From fine to coarse in bands of one scale, and within a band through space, to stay in the cache."""
    if plan not in _orders:
        bands = (_BANDS_PER_DOUBLING * np.log2(1 + inverse_permutation(plan.sequence))).astype(np.int16)
        sequence = plan.schedule[np.argsort(bands[plan.schedule], kind="stable")]
        widths = plan.pattern.widths[sequence]
        slots = ranges(plan.pattern.first[sequence], widths)[::-1].copy()
        rows = plan.rows[slots]
        _orders[plan] = _Order(
            slots, np.repeat(sequence, widths)[::-1].copy(), rows, inverse_permutation(rows)
        )
    return _orders[plan]


def _inputs(prior: Factor, order: _Order, constant: ndarray) -> Inputs:
    pattern, steps = prior.plan.pattern, order.steps[prior.plan.rows]
    # A point's value has the slot before those of its derivatives, in the same supernode.
    values = np.maximum.accumulate(np.where(constant[prior.plan.rows] != 0, np.arange(len(steps)), -1))
    values = values[order.slots]
    anchors = np.where(values >= pattern.first[order.supernodes], steps[values], -1)
    return Inputs(
        pattern, _on_cpu(prior.values), order.slots, steps, order.supernodes, constant[order.rows], anchors
    )


class _Elimination(torch.autograd.Function):
    """Joins V's values, already computed, to the graph of U's values and the precisions."""

    @staticmethod
    def forward(
        ctx: Any, inputs: Inputs, out: Eliminated, prior_values: Tensor, precisions: Tensor
    ) -> Tensor:
        ctx.inputs, ctx.out = inputs, out
        ctx.save_for_backward(prior_values, precisions)
        return torch.from_numpy(out.values).to(precisions.device)

    @staticmethod
    @first_order_only
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        grads = elimination.pull_back(ctx.inputs, ctx.out, _on_cpu(grad))
        return None, None, *(torch.from_numpy(each).to(grad.device) for each in grads)


class _Variances(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any,
        factor: PosteriorFactor,
        start: ndarray,
        steps: ndarray,
        order: ndarray,
        weights: Tensor,
        values: Tensor,
    ) -> Tensor:
        pattern, functionals = factor._columns.pattern, Functionals(start, steps, _on_cpu(weights))
        ctx.pattern, ctx.functionals, ctx.order = pattern, functionals, order
        ctx.save_for_backward(weights, values)
        result = sparse_solves.variances(pattern, _on_cpu(values), factor._scales_by_step, functionals, order)
        return torch.from_numpy(result).to(weights.device)

    @staticmethod
    @first_order_only
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        values, by_values = _on_cpu(ctx.saved_tensors[1]), ctx.needs_input_grad[5]
        grads = sparse_solves.variances_grad(
            ctx.pattern, values, ctx.functionals, ctx.order, _on_cpu(grad), by_values
        )
        weights_grad, values_grad = (torch.from_numpy(each).to(grad.device) for each in grads)
        return None, None, None, None, weights_grad, values_grad if by_values else None
