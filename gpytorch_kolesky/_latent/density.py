"""A likelihood and its targets as one function, log p(yᵢ | f), of the rows i and any latent values f."""

import contextlib
from collections.abc import Iterator
from typing import Any

import torch
from gpytorch import likelihoods
from torch import Tensor
from torch.distributions import Bernoulli, Beta, Distribution

# Classes that treat every row alike, so that they can be called on any subset of the rows. Not subclasses.
ROW_BLIND: set[type] = {
    likelihoods.BernoulliLikelihood,
    likelihoods.BetaLikelihood,
    likelihoods.LaplaceLikelihood,
    likelihoods.NegativeBinomialLikelihood,
    likelihoods.PoissonLikelihood,
    likelihoods.StudentTLikelihood,
}
_ROWS_AT_ONCE = 2**12  # times the nodes of a panel, this many numbers stay in the processor's cache


class _Probit(Bernoulli):
    """Labels that are 1 with probability Φ(f). GPyTorch's own log probability is flat beyond |f| = 8."""

    def __init__(self, latent: Tensor) -> None:
        super().__init__(probs=torch.special.ndtr(latent))
        self._latent = latent

    def log_prob(self, value: Tensor) -> Tensor:
        return torch.special.log_ndtr((2 * value - 1) * self._latent)


def is_probit(likelihood: Any) -> bool:
    return type(likelihood).forward is likelihoods.BernoulliLikelihood.forward


def conditional(likelihood: Any, latent: Tensor, *args: Any, **kwargs: Any) -> Any:
    """The distribution of the targets given their latent values."""
    return _Probit(latent) if is_probit(likelihood) else likelihood.forward(latent, *args, **kwargs)


def in_support(distribution: Any, targets: Tensor) -> Tensor:
    """Which targets the distribution allows, or all if it does not say."""
    if isinstance(distribution, Beta):  # torch admits the ends, where the density is 0 or infinite
        return (targets > 0) & (targets < 1)
    try:
        return distribution.support.check(targets)
    except (AttributeError, NotImplementedError):
        return torch.ones_like(targets, dtype=torch.bool)


@contextlib.contextmanager
def _unvalidated() -> Iterator[None]:
    """Far out in a tail a rate may round to zero, which torch would refuse; there the density is just nil."""
    before = Distribution._validate_args
    Distribution.set_default_validate_args(False)
    try:
        yield
    finally:
        Distribution.set_default_validate_args(before)


class LogDensity:
    """log p(yᵢ | f), where i numbers the entries of the flattened targets.

    Args:
        likelihood: its `forward(f, *args, **kwargs)` returns an object with `log_prob`.
        targets: of any shape, with NaN where one is missing.
        args, kwargs: further arguments of `forward`.
    """

    def __init__(self, likelihood: Any, targets: Tensor, args: Any, kwargs: dict[str, Any]) -> None:
        self.likelihood, self._arguments, self._shape = likelihood, (args, kwargs), targets.shape
        flat = targets.detach().double().flatten()
        self._is_missing = flat.isnan()
        # A likelihood that sees all rows at once needs a valid number in each.
        self.targets = torch.where(self._is_missing, flat[(~self._is_missing).byte().argmax()], flat)
        tensors = [*likelihood.parameters(), *args, *kwargs.values()]
        self.parameters = [each for each in tensors if isinstance(each, Tensor) and each.requires_grad]
        self.is_row_blind = (
            type(likelihood) in ROW_BLIND
            and not kwargs
            and all(each.numel() == 1 for each in (*likelihood.parameters(), *likelihood.buffers()))
        )

    def _given(self, latent: Tensor) -> Any:
        return conditional(self.likelihood, latent, *self._arguments[0], **self._arguments[1])

    def of_all(self, latent: Tensor) -> Tensor:
        """(k, rows) from latent values (k, rows)."""
        latent = latent.reshape(-1, *self._shape)
        with _unvalidated():
            result = self._given(latent).log_prob(self.targets.reshape(self._shape))
        if result.shape != latent.shape:
            raise ValueError(
                f"{type(self.likelihood).__name__} gave log probabilities of shape {tuple(result.shape)} for "
                f"latent values of shape {tuple(latent.shape)}. A LatentGP needs one for each latent value. "
                "For several classes, use DirichletClassificationLikelihood in an ExactGP."
            )
        return result.flatten(1).double()

    def batches(self, rows: Tensor) -> list[Any]:
        """Indices that cut a list of rows, perhaps with repeats, into the lists that one call can take."""
        if self.is_row_blind:
            return [slice(start, start + _ROWS_AT_ONCE) for start in range(0, len(rows), _ROWS_AT_ONCE)]
        ordered, order = rows.sort(stable=True)
        repeat = torch.arange(len(rows), device=rows.device) - torch.searchsorted(ordered, ordered)
        return list(order[repeat.argsort(stable=True)].split(repeat.bincount().tolist()))

    def __call__(self, latent: Tensor, rows: Tensor) -> Tensor:
        """(k, p) from latent values (k, p) at one of the `batches` of rows, (p,)."""
        if self.is_row_blind:
            with _unvalidated():
                return self._given(latent).log_prob(self.targets.take(rows)).reshape(latent.shape)
        every = latent.new_zeros(len(latent), len(self.targets)).index_copy_(1, rows, latent)
        return self.of_all(every).index_select(1, rows)

    @torch.no_grad()
    def require_support(self, latent: Tensor) -> None:
        """Raise at a target outside the likelihood's support at these latent values, (rows,)."""
        self.of_all(latent[None])
        targets = self.targets.reshape(self._shape)
        with _unvalidated():  # a support that moves with the latent value is tried at the target too
            here, there = (
                in_support(self._given(f), targets) for f in (latent.reshape(self._shape), targets)
            )
        is_allowed = (here | there) & targets.isfinite()
        self.refuse((~is_allowed.flatten() & ~self._is_missing).nonzero()[:, 0])

    def refuse(self, rows: Tensor) -> None:
        """Raise if there are any of these rows, whose targets are impossible."""
        if len(rows):
            index = tuple(int(each) for each in torch.unravel_index(rows[0], self._shape))
            raise ValueError(
                f"The target in row {index[0] if len(index) == 1 else index} is {self.targets[rows[0]]:g}, "
                f"which {type(self.likelihood).__name__} cannot produce; {len(rows):,} in all are outside "
                "its support. Labels are 0 or 1, counts are whole and not negative, amounts are positive, "
                "and shares lie strictly between 0 and 1. Correct them, or choose another likelihood."
            )
