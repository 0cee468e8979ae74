"""The GP under any likelihood, and its training objective."""

import copy
from collections.abc import Iterable
from typing import Any

import torch
from gpytorch import settings
from gpytorch.distributions import MultivariateNormal
from gpytorch.likelihoods import GaussianLikelihood, Likelihood, SoftmaxLikelihood, _GaussianLikelihoodBase
from gpytorch.mlls import ExactMarginalLogLikelihood, MarginalLogLikelihood
from gpytorch.models import ExactGP
from torch import Tensor

from .._gpytorch.matrices.wrapped import operand_of
from .._gradients import refuse_transforms
from .approximation import Approximation, Cache, FixedPoints
from .density import LogDensity
from .prediction import strategy_for

_WATCHED_ROWS = 16  # whose prior covariance shows a change of the kernel that no tensor holds


class LatentGP(ExactGP):
    """A GP that is seen through any likelihood of one latent value a row: labels, counts, outliers.

    Write it as an `ExactGP`, and train it with `LatentMarginalLogLikelihood`. In eval mode it returns the
    posterior of the latent function, by expectation propagation: in near-linear time if the kernel is wrapped
    in `VecchiaKernel`, and by dense Cholesky otherwise. With a Gaussian likelihood it is the `ExactGP`.

    Args:
        train_inputs: (..., n, d), or a tuple of the tensors that `forward` takes.
        train_targets: (..., n), or (..., n, t) for a kernel with t outputs. Integers and booleans serve too.
        likelihood: its `forward(f)` returns a distribution with one `log_prob` for each latent value.
    """

    prediction_strategy: Any

    def __init__(
        self,
        train_inputs: Tensor | Iterable[Tensor] | None,
        train_targets: Tensor | None,
        likelihood: Likelihood,
    ) -> None:
        if not isinstance(likelihood, Likelihood):
            raise TypeError(
                "likelihood must be an instance of a GPyTorch Likelihood, such as BernoulliLikelihood(), but "
                f"got {likelihood!r}."
            )
        if isinstance(likelihood, SoftmaxLikelihood):
            raise TypeError(
                "A LatentGP has one latent value a row. For several classes, use "
                "DirichletClassificationLikelihood in an ExactGP."
            )
        if not isinstance(train_targets, Tensor | None):
            raise TypeError(f"train_targets must be a tensor, but got {type(train_targets).__name__}.")
        super().__init__(train_inputs, train_targets, GaussianLikelihood())  # which is all that it admits
        self.likelihood = likelihood
        self._sites: Tensor | None = None  # of the last step, from which the next starts
        self._arguments: tuple[tuple[Any, ...], dict[str, Any]] = (), {}  # the likelihood's, at that step
        self._cache = Cache()
        self._predicts_for: list[Any] = []

    @property
    def _is_gaussian(self) -> bool:
        return isinstance(self.likelihood, _GaussianLikelihoodBase)

    def __getstate__(self) -> dict[str, Any]:
        state = {name: value for name, value in super().__getstate__().items() if name != "_cache"}
        return state if self._is_gaussian else {**state, "prediction_strategy": None, "_predicts_for": []}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__({**state, "_cache": Cache()})

    def set_train_data(self, inputs: Any = None, targets: Tensor | None = None, strict: bool = True) -> None:
        """Replace the training data, as in an `ExactGP`. The next step starts its sites afresh."""
        super().set_train_data(inputs, targets, strict)
        self._sites = None

    def get_fantasy_model(self, inputs: Any, targets: Tensor, **kwargs: Any) -> "LatentGP":
        """A copy of the model that has these inputs, (..., m, d), and targets, (..., m), as further data."""
        if self._is_gaussian:
            return super().get_fantasy_model(inputs, targets, **kwargs)
        inputs = [
            x[:, None] if x.dim() == 1 else x for x in ([inputs] if torch.is_tensor(inputs) else inputs)
        ]
        event_dims = len(self._get_train_prior_distribution(self.train_inputs, **kwargs).event_shape)
        twin = copy.deepcopy(self, {id(each): each for each in (*self.train_inputs, self.train_targets)})
        joined = [_appended(old, new, 2) for old, new in zip(self.train_inputs, inputs, strict=True)]
        twin.set_train_data(joined, _appended(self.train_targets, targets, event_dims), strict=False)
        return twin

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        has_data = self.train_inputs is not None and self.train_targets is not None
        if has_data and not (self.training or self._is_gaussian or settings.prior_mode.on()):
            self._condition(kwargs)
        return super().__call__(*args, **kwargs)

    def _condition(self, kwargs: dict[str, Any]) -> None:
        """Make the prediction strategy, unless the one at hand is for the model as it is now."""
        refuse_transforms()
        keeps_graph = torch.is_grad_enabled() and settings.detach_test_caches.off()
        with torch.inference_mode(False), torch.set_grad_enabled(keeps_graph):
            prior = self._get_train_prior_distribution(self.train_inputs, **kwargs)
            state = self._state(prior)
            if keeps_graph or self.prediction_strategy is None or not _are_equal(state, self._predicts_for):
                # From no sites and a new plan, so that a prediction does not depend on the training's path.
                found = FixedPoints(
                    prior, self.likelihood, self.train_targets, self._arguments, None, Cache()
                )
                self.prediction_strategy = strategy_for(self.train_inputs, prior, *found.approximation()[:2])
                self._predicts_for = [] if keeps_graph else [each.detach().clone() for each in state]

    @torch.no_grad()
    def _state(self, prior: MultivariateNormal) -> list[Tensor]:
        """All that the sites depend on: the tensors, and some values for what no tensor holds."""
        corner = prior.lazy_covariance_matrix[..., :_WATCHED_ROWS, :_WATCHED_ROWS].evaluate_kernel()
        state = [*self.parameters(), *self.buffers(), *self.train_inputs, self.train_targets, prior.mean]
        if self.train_targets.shape == prior.mean.shape:
            density = LogDensity(self.likelihood, self.train_targets, *self._arguments)
            state.append(density.of_all(prior.mean.double()))
        return [*state, operand_of(corner).to_dense()]

    def _propagate(
        self, prior: MultivariateNormal, likelihood: Any, targets: Tensor, arguments: Any
    ) -> FixedPoints:
        """One step's EP, warm from the last."""
        refuse_transforms()
        found = FixedPoints(prior, likelihood, targets, arguments, self._sites, self._cache)
        self._sites, self._arguments = found.sites, arguments
        return found

    @torch.no_grad()
    def _approximation(self, **kwargs: Any) -> Approximation:
        """The sites, marginals and cavities, more finely than a step has them. `kwargs` go to `forward`."""
        prior, cache = self._get_train_prior_distribution(self.train_inputs, **kwargs), Cache(is_fine=True)
        return FixedPoints(
            prior, self.likelihood, self.train_targets, self._arguments, self._sites, cache
        ).approximation()


def _appended(old: Tensor, new: Tensor, event_dims: int) -> Tensor:
    batch = torch.broadcast_shapes(old.shape[:-event_dims], new.shape[:-event_dims])
    return torch.cat([each.expand(*batch, *each.shape[-event_dims:]) for each in (old, new)], -event_dims)


def _are_equal(these: list[Tensor], those: list[Tensor]) -> bool:
    return len(these) == len(those) and all(
        (a.shape, a.dtype, a.device) == (b.shape, b.dtype, b.device)
        and (torch.equal(a, b) or bool(((a == b) | (a.isnan() & b.isnan())).all()))
        for a, b in zip(these, those, strict=True)
    )


class LatentMarginalLogLikelihood(ExactMarginalLogLikelihood):
    """The evidence of a `LatentGP` for each target, log p(y) / n, by expectation propagation.

    Minimize `-mll(model(x), y)`. As in GPyTorch, the parameters' log priors are added, and further arguments
    go to the likelihood. The model keeps those, since its predictions need them too.

    Args:
        likelihood: the model's.
        model: a `LatentGP`.
    """

    def __init__(self, likelihood: Likelihood, model: LatentGP) -> None:
        if not isinstance(model, LatentGP):
            raise TypeError(
                f"LatentMarginalLogLikelihood(likelihood, model) needs a LatentGP, but got "
                f"{type(model).__name__}. Derive the model's class from gk.LatentGP."
            )
        if likelihood is not model.likelihood:
            raise ValueError(
                "This is not the model's own likelihood, with which it predicts. Pass model.likelihood."
            )
        MarginalLogLikelihood.__init__(self, likelihood, model)

    def forward(
        self, function_dist: MultivariateNormal, target: Tensor, *params: Any, **kwargs: Any
    ) -> Tensor:
        """From the prior on the training rows, which is `model(x)` in train mode, and their targets."""
        if self.model._is_gaussian:
            return super().forward(function_dist, target, *params, **kwargs)
        if not isinstance(function_dist, MultivariateNormal):
            raise TypeError("Pass the latent prior, as in mll(model(x), y), and not the likelihood's output.")
        data = function_dist, self.likelihood, target, (params, kwargs)
        # In eval mode this scores a prediction on other rows, of which the model must keep nothing.
        found = self.model._propagate(*data) if self.model.training else FixedPoints(*data, None, Cache())
        total = self._add_other_terms(found.evidence.clone(), params) / function_dist.event_shape.numel()
        return total.to(function_dist.loc.dtype)
