"""The prediction strategy that an `ExactGP` gets from either wrapper.

For each prediction GPyTorch runs `forward` on the training and the test inputs together. All that is
conditioned on is read from that joint prior, so nothing can be stale: the cache is used only while the
training block of the joint prior, the noise and the kernel's own values are what it was made from.
"""

import contextlib
from typing import Any

import torch
from gpytorch import settings
from gpytorch.distributions import MultivariateNormal
from gpytorch.likelihoods.noise_models import FixedGaussianNoise
from gpytorch.models.exact_prediction_strategies import DefaultPredictionStrategy
from gpytorch.utils.memoize import clear_cache_hook
from linear_operator import LinearOperator
from linear_operator.operators import DiagLinearOperator, ZeroLinearOperator
from torch import Tensor

from .._checks import require_finite
from .._errors import warn
from .._gradients import refusing_gradient
from .._kernels.autodiff import leaves_of
from .._operators.batches import distinct_shape
from .._operators.factorize import require_noise
from .conditioned import Conditioned
from .detached import guard_for
from .matrices.kernel import KernelMatrix
from .matrices.noisy import NoisyKernelMatrix
from .matrices.posterior import PosteriorCovariance
from .matrices.wrapped import MOST_ROUNDING, CholeskyMatrix, WrappedMatrix, is_close, operand_of

_NO_GRADIENT = (
    "This use of a prediction's covariance has no gradient by the hyperparameters or the training data. Use "
    "its `covariance_matrix`, `variance`, Cholesky factor or `log_prob`, which have."
)


class Strategy(DefaultPredictionStrategy):
    """The sparse posterior where `forward` has kept the factor, and GPyTorch's dense formulas elsewhere."""

    # Whether `forward` gives the training rows the same mean, and the same covariance, with and without test
    # rows. The first prediction tells, since no parameter can change between its two calls.
    _is_pointwise: tuple[bool, bool] | None = None
    _earlier: Conditioned | None = None  # the parent's of a fantasy, until this one has conditioned
    _keeps_graph = False  # fantasy data want gradients, whatever `detach_test_caches` says
    # (..., rows): the variances that `get_fantasy_model(noise=)` gave, and NaN where the likelihood's hold.
    _fantasy_noise: Tensor | None = None

    def __init__(
        self, wrapper: Any, train_inputs: Any, train_prior_dist: Any, train_labels: Tensor, likelihood: Any
    ) -> None:
        shape = train_prior_dist.event_shape
        if train_labels.shape[-len(shape) :].numel() != shape.numel():
            raise ValueError(
                f"The targets have shape {tuple(train_labels.shape)}, but the model's rows need "
                f"{tuple(shape)}. Give one target for each row; a GradKernel has d + 1 rows for each point."
            )
        super().__init__(train_inputs, train_prior_dist, train_labels, likelihood)
        self._wrapper = wrapper
        self._conditioned: Conditioned | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        """Through GPyTorch's public hook: a model that lost its strategy could not fantasize at once."""
        if isinstance(self.train_prior_dist.lazy_covariance_matrix, CholeskyMatrix):
            return type(None), ()
        labels = self.train_labels.unflatten(-1, self.train_shape)
        arguments = self.train_inputs, self.train_prior_dist, labels, self.likelihood
        state: dict[str, Any] = {"_is_pointwise": self._is_pointwise}
        if self._fantasy_noise is not None:
            state["_fantasy_noise"] = self._fantasy_noise.detach()
        return self._wrapper.prediction_strategy, arguments, state

    def get_fantasy_strategy(
        self,
        inputs: Any,
        targets: Tensor,
        full_inputs: Any,
        full_targets: Tensor,
        full_output: Any,
        **kwargs: Any,
    ) -> "Strategy":
        likelihood = self.likelihood.get_fantasy_likelihood(**kwargs)
        child = type(self)(self._wrapper, full_inputs, full_output, full_targets, likelihood)
        data = (*inputs, targets, *kwargs.values())
        child._is_pointwise, child._earlier = self._is_pointwise, self._conditioned or self._earlier
        child._keeps_graph = self._keeps_graph or any(getattr(each, "requires_grad", False) for each in data)
        child._fantasy_noise = self._noise_with(child, inputs, kwargs.get("noise"))
        if child._fantasy_noise is not None:
            child.lik_train_train_covar = child._marginal(full_output, full_inputs).lazy_covariance_matrix
        return child

    def _noise_with(self, child: "Strategy", inputs: Any, noise: Tensor | None) -> Tensor | None:
        """The child's `_fantasy_noise`: ours, followed by what is given for the new rows at `inputs`."""
        count, labels = child.num_train - self.num_train, child.train_labels
        # A fixed-noise likelihood stores the new variances itself, and a multitask one takes none.
        is_stored = isinstance(getattr(child.likelihood, "noise_covar", None), FixedGaussianNoise)
        if noise is not None and not is_stored and len(self.train_shape) > 1:
            warn(
                "A multitask likelihood ignores the `noise` of a fantasy, and gives the new rows its own. "
                "For a noise of their own, give each task's rows a task column and use an IndexKernel."
            )
        if noise is None or is_stored or len(self.train_shape) > 1:
            if self._fantasy_noise is None:
                return None
            new = labels.new_full((count,), torch.nan)
        else:
            try:
                noise = noise.expand(*labels.shape[:-1], count)
            except RuntimeError as error:
                raise ValueError(
                    f"The noise has shape {tuple(noise.shape)}, but the new targets need one variance each, "
                    f"{(*labels.shape[:-1], count)}."
                ) from error
            require_noise(noise)
            noise = noise[tuple(map(slice, distinct_shape((noise, 1))))]  # equal members share a posterior
            new = _added_noise(child.likelihood, torch.zeros_like(noise), inputs, noise=noise)
        old = (
            labels.new_full((self.num_train,), torch.nan)
            if self._fantasy_noise is None
            else self._fantasy_noise
        )
        batch = torch.broadcast_shapes(old.shape[:-1], new.shape[:-1])
        return torch.cat([old.expand(*batch, -1), new.expand(*batch, -1)], -1)

    def _marginal(self, prior: Any, inputs: Any) -> Any:
        """The training targets' distribution: `likelihood(prior, inputs)`, with the fantasies' noise."""
        if (given := self._fantasy_noise) is None:
            return self.likelihood(prior, inputs)
        own = _added_noise(self.likelihood, torch.zeros_like(prior.loc), inputs)
        noise = DiagLinearOperator(torch.where(given.isnan(), own, given.to(own)))
        return type(prior)(prior.loc, prior.lazy_covariance_matrix + noise)

    def exact_prediction(
        self, test_mean: Tensor, test_test_covar: Any, test_train_covar: Any
    ) -> tuple[Tensor, LinearOperator]:
        keeps_graph = torch.is_grad_enabled() and (self._keeps_graph or settings.detach_test_caches.off())
        prior, is_coherent = self._training_prior(test_mean, test_train_covar)
        marginal = self._marginal(prior, self.train_inputs)
        noisy, noise = marginal.lazy_covariance_matrix, _diagonal_noise(test_test_covar)
        noisy = noisy.add_jitter(0.0) if isinstance(noisy, KernelMatrix) else noisy
        is_sparse = isinstance(noisy, NoisyKernelMatrix) and isinstance(test_train_covar, KernelMatrix)
        if not (is_coherent and is_sparse) or noise is None:
            labels = self.train_labels.unflatten(-1, self.train_shape)
            dense = DefaultPredictionStrategy(self.train_inputs, prior, labels, self._marginal)
            with settings.detach_test_caches(False) if keeps_graph else contextlib.nullcontext():
                return dense.exact_prediction(
                    test_mean, operand_of(test_test_covar), operand_of(test_train_covar)
                )

        x = test_train_covar.x1
        require_finite(x, "The test points")
        is_seen = self._is_seen()
        data = noisy, torch.where(is_seen, self.train_labels.double() - marginal.loc.double(), 0.0), is_seen
        conditioned = Conditioned(*data) if keeps_graph else self._cached(prior, *data, x)
        hyperparameters = test_train_covar.scale, *test_train_covar.parameters
        training = (marginal.loc, noisy.noise), (*self.train_inputs, self.train_labels)
        causes = x, test_train_covar.x2, hyperparameters, *training
        guard = (lambda result: result) if keeps_graph else guard_for(*causes)
        batch = torch.broadcast_shapes(x.shape[:-2], test_mean.shape[:-1], conditioned.batch)
        x, rows = x.expand(*batch, *x.shape[-2:]), test_mean.shape[-1]
        mean = guard(test_mean + conditioned.mean(x).to(test_mean.dtype)) if rows else test_mean
        if settings.skip_posterior_variances.on() or not rows:
            return mean, ZeroLinearOperator(*batch, rows, rows, dtype=mean.dtype, device=mean.device)
        numbers = torch.arange(len(conditioned.posteriors), device=x.device).reshape(conditioned.distinct)
        options: dict[str, Any] = {"posteriors": conditioned.posteriors, "guard": guard, "dtype": mean.dtype}
        arguments = [x, noise.expand(*batch, rows), numbers.expand(batch)]
        if keeps_graph:
            weights = [leaf for leaf in leaves_of([noisy.gram.x1]) if isinstance(leaf, torch.nn.Parameter)]
            sources = *hyperparameters, noisy.noise, *self.train_inputs, *weights
            arguments.append(refusing_gradient(mean.new_zeros(batch), sources, _NO_GRADIENT))
        elif mean.requires_grad:
            arguments.append(guard(mean.new_zeros(batch).requires_grad_()))
        return mean, PosteriorCovariance(*arguments, **options)

    def _training_prior(self, test_mean: Tensor, cross: Any) -> tuple[Any, bool]:
        """The training rows' prior as it is now, and whether `cross` belongs to one joint prior with it."""
        known, size = self.train_prior_dist, self.num_train
        own, joint = known.lazy_covariance_matrix.evaluate_kernel(), None
        if isinstance(cross, WrappedMatrix) and isinstance(own, WrappedMatrix) and cross.shape[-1] == size:
            if cross.whole is not None:
                joint = cross.whole[..., :size, :size]
            elif isinstance(cross, KernelMatrix):
                joint = cross.of_columns()
        if joint is None:
            if isinstance(cross, CholeskyMatrix):  # else the loss of the factor has been reported
                self._warn_stale("cannot read its training rows from what `forward` returns")
            return known, False
        joint_mean = _preceding(test_mean, size)
        if self._is_pointwise is None:
            self._is_pointwise = (
                joint_mean is not None and is_close(joint_mean, known.loc, MOST_ROUNDING),
                joint.resembles(own, MOST_ROUNDING),
            )
        if not self._is_pointwise[1]:
            self._warn_stale("gets other training rows from `forward` when test rows are beside them")
            return known, False
        # The joint prior has the test points' batch too, along which its training block only repeats.
        covariance = joint[_first(joint.batch_shape, own._distinct())] if joint.batch_shape else joint
        mean = known.loc
        if self._is_pointwise[0] and joint_mean is not None:
            mean = joint_mean[_first(joint_mean.shape[:-1], mean.shape[:-1])]
        covariance = covariance._expand_batch(own.batch_shape)
        return type(known)(mean.unflatten(-1, self.train_shape), covariance), True

    def _warn_stale(self, cause: str) -> None:
        self._wrapper._warn_slow(
            f"{cause}, so predictions follow GPyTorch's own formulas, with exact solves, and go stale as "
            "GPyTorch's do"
        )

    def _is_seen(self) -> Tensor:
        """(..., rows): which targets count under the NaN policy. It has a batch only if members differ."""
        is_seen = ~self.train_labels.isnan()
        if (policy := settings.observation_nan_policy.value()) == "ignore":
            return is_seen.new_ones(self.num_train)
        everywhere = is_seen.reshape(-1, self.num_train).all(0)
        return everywhere if policy == "mask" or (is_seen == everywhere).all() else is_seen

    def _cached(
        self, prior: Any, noisy: NoisyKernelMatrix, residuals: Tensor, is_seen: Tensor, x: Tensor
    ) -> Conditioned:
        # The cache must serve later calls, which may want gradients by the test points.
        with torch.inference_mode(False), torch.no_grad():
            is_kept = self._conditioned is not None and self._conditioned.is_for(noisy, residuals, is_seen, x)
            # Ranks condition together, so all do if one must.
            if not noisy.kernel._ranks.agree(x.device, is_kept) or self._conditioned is None or not is_kept:
                self._conditioned = Conditioned(
                    noisy.detach().clone(), residuals.detach().clone(), is_seen.clone(), self._earlier
                )
                self._earlier = None
                # For those who read GPyTorch's own caches.
                covariance = prior.lazy_covariance_matrix.detach().clone()
                self.train_prior_dist = type(prior)(prior.mean.detach().clone(), covariance)
                marginal = self._marginal(self.train_prior_dist, self.train_inputs)
                self.lik_train_train_covar = marginal.lazy_covariance_matrix
                clear_cache_hook(self)
                self._wrapper = noisy.kernel
            return self._conditioned


def _added_noise(likelihood: Any, zeros: Tensor, inputs: Any, **kwargs: Any) -> Tensor:
    """(..., rows): the variances that the likelihood adds to latent values of the shape of `zeros`."""
    certain = MultivariateNormal(zeros, DiagLinearOperator(zeros))
    return likelihood(certain, inputs, **kwargs).lazy_covariance_matrix.diagonal()


def _diagonal_noise(covariance: Any) -> Tensor | None:
    """(..., rows): what `forward` added to the kernel's matrix, if that is a diagonal."""
    if isinstance(covariance, NoisyKernelMatrix) and covariance.noise.shape[-1] == 1:
        return covariance.noise[..., 0, 0]
    return covariance.x1.new_zeros(()) if isinstance(covariance, KernelMatrix) else None


def _preceding(test_mean: Tensor, size: int) -> Tensor | None:
    """The training rows of the joint mean, of which GPyTorch passes on only the slice that follows them."""
    offset = test_mean.storage_offset() - size * test_mean.stride(-1)
    whole = (
        test_mean if test_mean._base is None else test_mean._base
    )  # the slice's own graph ends at its ends
    return (
        whole.as_strided((*test_mean.shape[:-1], size), test_mean.stride(), offset) if offset >= 0 else None
    )


def _first(batch: torch.Size, wanted: torch.Size) -> tuple[Any, ...]:
    """The index that cuts a batch down to a shape that broadcasts to it."""
    return (0,) * (len(batch) - len(wanted)) + tuple(map(slice, wanted))
