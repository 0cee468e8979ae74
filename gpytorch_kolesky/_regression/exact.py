"""The exact GP: by preconditioned conjugate gradients (pCG), or by a dense factor where that is cheaper."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from .._factor.batched.indices import kept_with
from .._factor.covariance import RadialCovariance
from .._factor.pcg import Iterates, differentiable_solve, lanczos_matrices, pcg
from .._factor.product import ProductByPoints, kernel_matrix, kernel_product
from .._memory import require_memory
from .._operators.dense import DenseFactor, noisy_matrix
from .._posterior.conditioning import reported
from .._progress import progress_bar
from .._sparsity.pattern import Pattern
from .._sparsity.plan import Plan
from .costs import Costs, SlowError, fits, within_budget
from .preconditioner import LowRankPlusSparse, largest_rank
from .problem import Problem
from .tolerance import variance_tolerance

_ENTRIES_AT_ONCE, _FEWEST_AT_ONCE = 2**22, 16  # of right-hand sides: their numbers, and their columns
_USUAL_ITERATIONS = 5.0  # until a solve has shown how many it takes
_SLOW = 30  # iterations; fewer are not worth the memory of a larger rank
_RANK_GROWTH = 16  # each rank costs a new preconditioner, so few are tried
_REMEDY = (
    "Raise gpytorch.settings.max_cg_iterations, strengthen the preconditioner with a larger rank and "
    "sparsity=Neighbors(120), or allow more noise."
)


@dataclass(frozen=True)
class ExactOptions:
    """How to solve the exact GP's system. Tolerances are relative residuals, in the preconditioner's norm."""

    is_dense: bool = False  # Cholesky instead of CG, whatever it costs
    rank: int | None = 100  # of the preconditioner's low-rank part; None for no preconditioner at all
    solve_tolerance: float = 1e-7
    quadratic_tolerance: float = 1e-5  # the loss and variances err by its square
    max_iterations: int = 1000
    probes: int = 15  # for the log-determinant; the preconditioner leaves them little to estimate
    may_factor: bool = False  # Cholesky where it is cheaper than CG, and fits
    may_raise_rank: bool = False  # where CG is slow


class ExactSystem:
    """A = K + diag(noise), of shape (rows, rows). Vectors are float64 columns, (rows, k).

    How many iterations a solve takes shows only on the way. So the system iterates while the work done and
    the work foreseen cost less than the next stronger method: a dense factor, or else a larger rank.
    """

    def __init__(self, problem: Problem, plan: Callable[[], Plan], options: ExactOptions) -> None:
        self.problem, self._options, size = problem, options, len(problem.rows)
        self._plan = functools.cache(plan)
        self._pattern: Pattern | None = None  # the plan's, once it is made
        self.has_grad, self._costs = problem.has_grad, Costs(problem.covariance)
        self._rank = options.rank
        self._preconditioner: LowRankPlusSparse | None = None
        self._spent, self._iterations = 0.0, _USUAL_ITERATIONS
        self._matrix: Tensor | None = None
        self.factor: DenseFactor | None = None
        if options.is_dense:
            require_memory(24 * size**2, f"Dense Cholesky of {size:,} rows", "Turn fast_computations on.")
            self._factorize()

    def _factorize(self) -> None:
        matrix, self._matrix, self._preconditioner = self._matrix, None, None
        with torch.inference_mode(False):
            self.factor = DenseFactor(self.problem.covariance, self.problem.noise, matrix)

    @property
    def preconditioner(self) -> LowRankPlusSparse | None:
        if self._preconditioner is None and self._rank is not None:
            with torch.inference_mode(False), torch.set_grad_enabled(self.has_grad):
                parts = self.problem.covariance, self.problem.noise, self._plan(), self._rank
                self._preconditioner = LowRankPlusSparse(*parts)
        return self._preconditioner

    def multiply(self, vectors: Tensor) -> Tensor:
        """A·vectors, matrix-free and differentiable."""
        covariance = self.problem.covariance
        return kernel_product(covariance, covariance, vectors) + self.problem.noise[:, None] * vectors

    @functools.cached_property
    def _by_points(self) -> ProductByPoints | None:
        covariance = self.problem.covariance
        with torch.inference_mode(False), torch.no_grad():
            return ProductByPoints.of(covariance) if isinstance(covariance, RadialCovariance) else None

    @functools.cached_property
    def _may_store(self) -> bool:
        return fits(2 * len(self.problem.rows) ** 2)  # it saves less than a factor, so it gets half the room

    def _product(self, columns: int) -> tuple[float, Callable[[Tensor], Tensor]]:
        """The cheapest way to multiply without a gradient, and its cost."""
        ways = [(self._costs.free_product(columns), self.multiply)]
        if self._may_store:
            share = self._costs.storing() / max(self._iterations, 1) if self._matrix is None else 0.0
            ways.append((self._costs.stored_product(columns) + share, self._multiply_stored))
        if (by_points := self._by_points) is not None:
            cost, noise = (
                self._costs.product_by_points(by_points.points, columns),
                self.problem.noise[:, None],
            )
            ways.append((cost, lambda vectors: by_points(vectors) + noise * vectors))
        return min(ways, key=lambda way: way[0])

    def _multiply_stored(self, vectors: Tensor) -> Tensor:
        if self._matrix is None:
            with torch.inference_mode(False):
                self._matrix = noisy_matrix(self.problem.covariance, self.problem.noise)
        return self._matrix @ vectors

    def _precondition(self, vectors: Tensor) -> Tensor:
        return vectors if self.preconditioner is None else self.preconditioner.solve(vectors)

    def _iteration_cost(self, columns: int) -> float:
        return self._product(columns)[0] + self._costs.preconditioning(
            self._rank or 0, self._pattern, columns
        )

    def _strengthen_for(self, columns: int, for_gradient: bool = False) -> float:
        """Take the method that is cheapest for these solves. Returns the iterations that it may spend."""
        rows, options = len(self.problem.rows), self._options
        while self.factor is None:
            may_factor = options.may_factor and fits(rows**2 * (1 + for_gradient))
            now = self._rank or 0
            rank = min(_RANK_GROWTH * now, largest_rank(rows, self.has_grad))
            if may_factor:
                stronger, fewest = self._costs.dense(columns, for_gradient), 0
                if self._preconditioner is None:
                    stronger -= self._costs.preconditioner(now, self._pattern, for_gradient)
            elif options.may_raise_rank and self._preconditioner is not None and rank > 2 * now:
                # Twice, since it shortens the iteration but does not replace it.
                stronger, fewest = 2 * self._costs.preconditioner(rank, self._pattern, for_gradient), _SLOW
            else:
                break
            affordable = max((stronger - self._spent) / self._iteration_cost(columns), fewest)
            affordable = min(affordable, options.max_iterations / 2)  # forecasts tend to be hopeful
            if self._iterations <= affordable:
                return affordable
            if may_factor:
                self._factorize()
            else:
                self._rank, self._preconditioner = rank, None
                self._spent, self._iterations = 0.0, _USUAL_ITERATIONS
        return math.inf

    def expect(self, columns: int) -> None:
        """Choose the method for this many right-hand sides, which are about to come a few at a time."""
        self._strengthen_for(columns)

    def _iterate(self, rhs: Tensor, tolerance: float, probes: int = 0) -> Iterates | DenseFactor:
        """Solve for the columns of `rhs` and that many probes after them; or give a factor to do it with."""
        columns, limit = rhs.shape[1] + probes, self._options.max_iterations
        for_gradient = probes > 0 and self.has_grad and torch.is_grad_enabled()
        while True:
            allowed = self._strengthen_for(columns, for_gradient)
            if self.factor is not None:
                return self.factor
            if self._pattern is None and self._rank is not None:
                with torch.inference_mode(False):
                    self._pattern = self._plan().pattern
                continue  # where points have many rows, the blocks are far dearer than foreseen
            if self._preconditioner is None and self.preconditioner is not None:
                continue  # its cost is spent now, and no longer counts
            whole = torch.cat([rhs, self._probes(probes)], 1) if probes else rhs
            precondition = within_budget(self._precondition, tolerance, allowed)
            try:
                iterates = pcg(
                    self._product(columns)[1], precondition, whole, tolerance=tolerance, limit=limit
                )
            except SlowError:
                self._iterations = math.inf
                continue
            self._iterations = iterates.iterations
            self._spent += iterates.iterations * self._iteration_cost(columns)
            return reported(iterates, tolerance, _REMEDY)

    def _solved(self, rhs: Tensor, tolerance: float) -> Tensor:
        found = self._iterate(rhs, tolerance)
        return found.solve(rhs) if isinstance(found, DenseFactor) else found.solution

    def solve(self, vectors: Tensor) -> Tensor:
        """A⁻¹·vectors, differentiable by the vectors, the kernel and the noise."""
        solve = functools.partial(self._solved, tolerance=self._options.solve_tolerance)
        return differentiable_solve(solve, self.multiply, vectors, matrix_has_grad=self.has_grad)

    def quadratic_and_logdet(self, vectors: Tensor, logdet: bool) -> tuple[Tensor, Tensor | None]:
        """vᵀA⁻¹v for each column v, and log det A: exact from a factor, and else an estimate."""
        count, probe_count = vectors.shape[1], self._options.probes * logdet
        iterates = self._iterate(vectors.detach(), self._options.quadratic_tolerance, probe_count)
        if isinstance(iterates, DenseFactor):
            return iterates.quadratic_and_logdet(vectors)
        solved, preconditioner = iterates.solution[:, :count], self.preconditioner
        quadratic = (solved * (2 * vectors - vectors.detach())).sum(0)
        estimate = _logdet_ratio(iterates, count) if logdet else None
        if estimate is not None and preconditioner is not None:
            estimate = estimate + preconditioner.logdet()
        if not (torch.is_grad_enabled() and self.has_grad):
            return quadratic, estimate

        # These terms are zero, but have the gradients that the solves hide.
        probes = self._probes(probe_count)
        preconditioned = self._precondition(probes)
        products = self.multiply(torch.cat([solved, preconditioned.detach()], 1))
        changes = (iterates.solution * (products - products.detach())).sum(0)
        if estimate is not None:
            # tr(K⁻¹dK) − tr(P⁻¹dP) on the same probes: P's exact share is in its log-determinant.
            control = (probes * (preconditioned - preconditioned.detach())).sum(0)
            estimate = estimate + (changes[count:] + control).mean()
        return quadratic - changes[:count], estimate

    @torch.no_grad()
    def _probes(self, count: int) -> Tensor:
        """(rows, count): Hutchinson's probe vectors, with the preconditioner as their covariance.

        They come from the same random signs every time, so the estimate is a smooth function of the
        parameters.
        """
        extra = 0 if self.preconditioner is None else self.preconditioner.low_rank.shape[1]
        shape, device = (len(self.problem.rows) + extra, count), self.problem.noise.device

        def signs() -> list[Tensor]:
            return [torch.as_tensor(np.random.default_rng(0).choice([-1.0, 1.0], shape), device=device)]

        (white,) = kept_with(self._pattern or [self.problem.rows], device, ("probes", shape), signs)
        return white if self.preconditioner is None else self.preconditioner.colour(white)

    def posterior(self, residuals: Tensor) -> "ExactPosterior":
        return ExactPosterior(self, self.solve(residuals))

    @functools.cached_property
    def _variance_tolerance(self) -> float:
        limits = self._options.solve_tolerance, self._options.quadratic_tolerance
        return variance_tolerance(self._product(1)[1], self.problem.noise[:, None], *limits)

    def explained(self, cross: Tensor) -> Tensor:
        """The diagonal of crossᵀA⁻¹cross: the variance that the data explain of each test row."""
        wants_grad = self.has_grad and torch.is_grad_enabled()
        found = self.factor or self._iterate(cross.detach(), self._variance_tolerance)
        if isinstance(found, DenseFactor):
            return found.quadratic_and_logdet(cross)[0] if wants_grad else found.whiten(cross).square().sum(0)
        # Unlike crossᵀsolved, this errs by the square of the solve's error even after rounding.
        multiply = self.multiply if wants_grad else self._product(cross.shape[1])[1]
        return (found.solution * (2 * cross - multiply(found.solution))).sum(0)


def _logdet_ratio(iterates: Iterates, skip: int) -> Tensor:
    """log det P⁻¹K, by Lanczos quadrature on the columns after the first `skip`."""
    if not iterates.iterations:
        return iterates.solution.new_zeros(())
    values, vectors = torch.linalg.eigh(lanczos_matrices(iterates, skip))
    return (iterates.rhs_norms[skip:].square() * (vectors[:, 0].square() * values.log()).sum(1)).mean()


class ExactPosterior:
    """The GP given its data, at test inputs x, (m, columns). `weights` is A⁻¹y."""

    has_samples = False  # exact draws need the dense covariance of the test points

    def __init__(self, system: ExactSystem, weights: Tensor) -> None:
        self._system, self._weights = system, weights
        self._maker, self._train = system.problem.maker, system.problem.covariance

    def mean(self, x: Tensor) -> Tensor:
        """(test rows, k): the posterior mean, less the prior's, for each of the k vectors of targets."""
        return kernel_product(self._maker.covariance(x), self._train, self._weights)

    def variance(self, x: Tensor) -> Tensor:
        """(test rows,): the posterior variances."""
        outputs = len(self._maker.covariance(x[:1]))
        self._system.expect(len(x) * outputs)
        size = max(1, max(_FEWEST_AT_ONCE, _ENTRIES_AT_ONCE // len(self._train)) // outputs)
        variances = []
        with progress_bar(len(x), "Variances", " points") as bar:
            for part in x.split(size):
                test = self._maker.covariance(part)
                variances.append(test.diagonal() - self._system.explained(kernel_matrix(self._train, test)))
                bar.update(len(part))
        return torch.cat(variances)

    def covariance_times(self, x: Tensor, vectors: Tensor) -> Tensor:
        """The posterior covariance of the test rows times vectors, (test rows, k)."""
        test, system = self._maker.covariance(x), self._system
        system.expect(vectors.shape[1])
        if system.factor is not None and not system.has_grad and vectors.shape[1] >= len(test):
            white = system.factor.whiten(kernel_matrix(self._train, test))
            return torch.addmm(kernel_matrix(test, test), white.T, white, alpha=-1) @ vectors

        def multiply(columns: Tensor) -> Tensor:
            solved = system.solve(kernel_product(self._train, test, columns))
            return kernel_product(test, test, columns) - kernel_product(test, self._train, solved)

        size = max(_FEWEST_AT_ONCE, _ENTRIES_AT_ONCE // len(self._train))
        return torch.cat([multiply(columns) for columns in vectors.split(size, 1)], 1)
