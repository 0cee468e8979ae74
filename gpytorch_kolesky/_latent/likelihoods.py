"""Likelihoods that GPyTorch lacks: log links, trials, and a kind for each row."""

from collections.abc import Sequence
from typing import Any

import torch
from gpytorch.constraints import Interval, Positive
from gpytorch.distributions import MultivariateNormal
from gpytorch.likelihoods import Likelihood, _OneDimensionalLikelihood
from gpytorch.priors import Prior
from torch import Tensor, distributions
from torch.distributions import constraints
from torch.nn.functional import softplus

from .._checks import as_real
from .density import ROW_BLIND, LogDensity, conditional, in_support
from .tilted import Tilted

# torch's distributions, with log probabilities that are computed from the latent value itself: they keep
# their digits in the tails, and take each target's lgamma once rather than at every node.


class _Poisson(distributions.Poisson):
    def __init__(self, latent: Tensor) -> None:
        super().__init__(latent.exp())
        self._latent = latent

    def log_prob(self, value: Tensor) -> Tensor:
        if self._validate_args:
            self._validate_sample(value)
        return value * self._latent - self.rate - torch.lgamma(value.to(self.rate) + 1)


class _NegativeBinomial(distributions.NegativeBinomial):
    def __init__(self, latent: Tensor, dispersion: Tensor) -> None:
        self._size = 1 / dispersion.to(latent.dtype)
        super().__init__(self._size, logits=latent - self._size.log())

    def log_prob(self, value: Tensor) -> Tensor:
        if self._validate_args:
            self._validate_sample(value)
        size, value = self._size, value.to(self.logits)
        ways = torch.lgamma(value + size) - torch.lgamma(size) - torch.lgamma(value + 1)
        return ways + value * self.logits - (value + size) * softplus(self.logits, threshold=40)


class _Gamma(distributions.Gamma):
    support: Any = constraints.positive

    def __init__(self, latent: Tensor, shape: Tensor) -> None:
        self._latent, self._shape = latent, shape.to(latent.dtype)
        super().__init__(self._shape, self._shape * (-latent).exp())

    def log_prob(self, value: Tensor) -> Tensor:
        if self._validate_args:
            self._validate_sample(value)
        shape = self._shape
        constant = shape * shape.log() - torch.lgamma(shape) + (shape - 1) * value.log()
        return constant - shape * self._latent - self.rate * value


class _Binomial(distributions.Binomial):
    def __init__(self, latent: Tensor, trials: Tensor) -> None:
        self._latent, self._trials = latent, trials.to(latent.dtype)
        super().__init__(self._trials, probs=torch.special.ndtr(latent))

    def log_prob(self, value: Tensor) -> Tensor:
        if self._validate_args:
            self._validate_sample(value)
        trials, value, log_ndtr = self._trials, value.to(self._latent), torch.special.log_ndtr
        ways = torch.lgamma(trials + 1) - torch.lgamma(value + 1) - torch.lgamma(trials - value + 1)
        return ways + value * log_ndtr(self._latent) + (trials - value) * log_ndtr(-self._latent)


class _Integrated(_OneDimensionalLikelihood):
    """A likelihood with an adaptive `log_marginal`; GPyTorch's twenty fixed nodes miss large counts."""

    def log_marginal(
        self, observations: Tensor, function_dist: MultivariateNormal, *args: Any, **kwargs: Any
    ) -> Tensor:
        """log ∫ p(y | f) N(f; mean, variance) df for each observation y: the score of a prediction."""
        targets, *moments = torch.broadcast_tensors(observations, function_dist.mean, function_dist.variance)
        mean, variance = (each.double().flatten() for each in moments)
        density = LogDensity(self, targets, args, kwargs)
        density.require_support(mean)
        tilted = Tilted(
            density, torch.arange(len(mean), device=mean.device), mean, variance, (mean, variance)
        )
        logs = tilted.attached(mean, variance)[0].reshape(targets.shape).to(moments[0].dtype)
        return logs.masked_fill(targets.isnan(), torch.nan)

    def _register_positive(
        self, name: str, batch_shape: Sequence[int], prior: Prior | None, constraint: Interval | None
    ) -> None:
        self.register_parameter(f"raw_{name}", torch.nn.Parameter(torch.zeros(*batch_shape, 1)))
        self.register_constraint(f"raw_{name}", constraint or Positive())
        if prior is not None:
            # Not by GPyTorch's local functions, which no pickle can hold.
            self._positive = name
            self.register_prior(f"{name}_prior", prior, self._under_prior, self._set_under_prior)

    def _under_prior(self, module: Any) -> Tensor:
        return getattr(module, self._positive)

    def _set_under_prior(self, module: Any, value: Tensor) -> None:
        setattr(module, self._positive, value)

    def _set_positive(self, name: str, value: Any) -> None:
        raw, constraint = getattr(self, f"raw_{name}"), getattr(self, f"raw_{name}_constraint")
        value = torch.as_tensor(value, dtype=raw.dtype, device=raw.device)
        if not (value > 0).all():
            raise ValueError(f"{name} must be positive, but is {value.min():g}.")
        self.initialize(**{f"raw_{name}": constraint.inverse_transform(value)})


class PoissonLikelihood(_Integrated):
    """Counts with the mean exp(f). Put the logarithm of an area or an exposure in the model's mean."""

    def __init__(self) -> None:
        super().__init__()

    def forward(self, function_samples: Tensor, *args: Any, **kwargs: Any) -> distributions.Poisson:
        return _Poisson(function_samples)


class NegativeBinomialLikelihood(_Integrated):
    """Counts with the mean μ = exp(f) and the variance μ + dispersion · μ². The dispersion is learned.

    Args:
        batch_shape: of the dispersion, for a batch of models.
        dispersion_prior: a prior on it.
        dispersion_constraint: its bounds. The default is `Positive()`.
    """

    def __init__(
        self,
        *,
        batch_shape: Sequence[int] = (),
        dispersion_prior: Prior | None = None,
        dispersion_constraint: Interval | None = None,
    ) -> None:
        super().__init__()
        self._register_positive("dispersion", batch_shape, dispersion_prior, dispersion_constraint)

    @property
    def dispersion(self) -> Tensor:
        return self.raw_dispersion_constraint.transform(self.raw_dispersion)

    @dispersion.setter
    def dispersion(self, value: Any) -> None:
        self._set_positive("dispersion", value)

    def forward(self, function_samples: Tensor, *args: Any, **kwargs: Any) -> distributions.NegativeBinomial:
        return _NegativeBinomial(function_samples, self.dispersion)


class GammaLikelihood(_Integrated):
    """Positive amounts with the mean μ = exp(f) and the variance μ² / shape. The shape is learned.

    Args:
        batch_shape: of the shape, for a batch of models.
        shape_prior: a prior on it.
        shape_constraint: its bounds. The default is `Positive()`.
    """

    def __init__(
        self,
        *,
        batch_shape: Sequence[int] = (),
        shape_prior: Prior | None = None,
        shape_constraint: Interval | None = None,
    ) -> None:
        super().__init__()
        self._register_positive("shape", batch_shape, shape_prior, shape_constraint)

    @property
    def shape(self) -> Tensor:
        return self.raw_shape_constraint.transform(self.raw_shape)

    @shape.setter
    def shape(self, value: Any) -> None:
        self._set_positive("shape", value)

    def forward(self, function_samples: Tensor, *args: Any, **kwargs: Any) -> distributions.Gamma:
        return _Gamma(function_samples, self.shape)


def _as_whole(values: Any, name: str) -> Tensor:
    values = as_real(values, name).detach()
    if len(bad := (~((values >= 0) & (values % 1 == 0))).flatten().nonzero()):
        raise ValueError(
            f"{name} must be whole and not negative, but is {values.flatten()[bad[0, 0]]:g} in row "
            f"{bad[0, 0]}."
        )
    return values.long()


def _for_rows(own: Tensor, given: Any, name: str, latent: Tensor) -> Tensor:
    """The values that were `given` in the call or else the likelihood's `own`, if they suit these rows."""
    values = own if given is None else _as_whole(given, name).to(latent.device)
    if any(size not in (1, rows) for size, rows in zip(values.shape[::-1], latent.shape[::-1], strict=False)):
        raise ValueError(
            f"{name} has shape {tuple(values.shape)}, which does not suit latent values of shape "
            f"{tuple(latent.shape)}. Give one for each row; at new points, call "
            f"likelihood(prediction, {name}=...)."
        )
    return values


class BinomialLikelihood(_Integrated):
    """The number of successes in some trials, each of which succeeds with probability Φ(f).

    Args:
        trials: one number for all rows, or one for each training row. At other rows give theirs in the
            call, as in `likelihood(model(x), trials=...)`.
    """

    def __init__(self, trials: Any) -> None:
        super().__init__()
        # They are data, as the targets are, so a `state_dict` leaves them out.
        self.register_buffer("trials", _as_whole(trials, "trials"), persistent=False)

    def forward(
        self, function_samples: Tensor, *args: Any, trials: Any = None, **kwargs: Any
    ) -> distributions.Binomial:
        return _Binomial(function_samples, _for_rows(self.trials, trials, "trials", function_samples))


class _ByRow(distributions.Distribution):
    """Independent rows, of which those in each of the `masks` follow one of the `parts`."""

    arg_constraints: dict[str, Any] = {}  # noqa: RUF012

    def __init__(self, parts: list[Any], masks: list[Tensor], latent: Tensor) -> None:
        super().__init__(latent.shape, validate_args=False)
        self._parts, self._masks = parts, masks

    def _merged(self, values: list[Tensor]) -> Tensor:
        leading = torch.broadcast_shapes(*(each.shape[:-1] for each in values))
        merged = values[0].new_zeros(*leading, *self._masks[0].shape)
        for mask, each in zip(self._masks, values, strict=True):
            merged[..., mask] = each.to(merged.dtype)
        return merged

    def _each(self, function: Any, value: Tensor) -> Tensor:
        pairs = zip(self._parts, self._masks, strict=True)
        return self._merged([function(part, value[..., mask]) for part, mask in pairs])

    @property
    def support(self) -> Any:
        constraint = constraints.Constraint()
        constraint.check = lambda value: self._each(in_support, value)  # type: ignore[method-assign]
        return constraint

    @property
    def mean(self) -> Tensor:
        return self._merged([part.mean for part in self._parts])

    @property
    def variance(self) -> Tensor:
        return self._merged([part.variance for part in self._parts])

    def sample(self, sample_shape: Any = ()) -> Tensor:
        return self._merged([part.sample(sample_shape) for part in self._parts])

    def log_prob(self, value: Tensor) -> Tensor:
        return self._each(lambda part, own: part.log_prob(own), value)


class MixedLikelihood(_Integrated):
    """Rows of several kinds, such as readings beside labels. The parameters of every kind are learned.

    Args:
        likelihoods: one for each kind, Gaussian ones too. Each sees only its own rows.
        index: each training row's place in that list, in the targets' shape. At other rows give theirs in
            the call, as in `likelihood(model(x), index=...)`.
    """

    def __init__(self, likelihoods: Sequence[Likelihood], index: Any) -> None:
        super().__init__()
        self.likelihoods = torch.nn.ModuleList(likelihoods)
        self.register_buffer("index", self._checked(_as_whole(index, "index")), persistent=False)

    def _checked(self, index: Tensor) -> Tensor:
        if (index >= len(self.likelihoods)).any():
            raise ValueError(
                f"index reaches {index.max()}, but counts from 0 among {len(self.likelihoods)} likelihoods."
            )
        return index

    def forward(
        self, function_samples: Tensor, *args: Any, index: Any = None, **kwargs: Any
    ) -> distributions.Distribution:
        index = self._checked(_for_rows(self.index, index, "index", function_samples))
        index = index.expand(function_samples.shape[-max(1, index.dim()) :])
        masks = {i: mask for i in range(len(self.likelihoods)) if (mask := index == i).any()}
        parts = [
            conditional(self.likelihoods[i], function_samples[..., mask], **kwargs)
            for i, mask in masks.items()
        ]
        return _ByRow(parts, list(masks.values()), function_samples)


ROW_BLIND.update({PoissonLikelihood, NegativeBinomialLikelihood, GammaLikelihood, BinomialLikelihood})
