"""A solution's variance: its posterior's under a prior, or on stencils that of draws of its error."""

import functools
from typing import NamedTuple

import torch
from torch import Tensor

from ..._differential import D, terms_of
from ..._posterior.conditioning import Conditioning
from ..._posterior.interpolation import Interpolator
from ..._posterior.uncertainty import Uncertainty
from .._prior.space import FunctionSpace
from .._solver.measurements import Measurements

_TOLERANCE = 1e-8  # its square, times the prior variance, is the floor of a variance


class ErrorDraws(NamedTuple):
    """Columns of latent rows, (rows, k), whose mean square is the variance."""

    space: FunctionSpace
    draws: Tensor


Source = Measurements | ErrorDraws


class Variances:
    def __init__(self, source: Source) -> None:
        self._source, self._uncertainties = source, dict[Interpolator, Uncertainty]()

    def __call__(self, number: int, x: Tensor, operator: D) -> Tensor:
        """(n,), of an operator of one field at the points x, (n, d)."""
        space, at, field = self._source.space, x.cpu(), self._source.space.fields[number]
        if isinstance(self._source, ErrorDraws):
            return space.evaluator(number, at, [operator])(self._source.draws).square().mean((1, 2)).to(x)
        if field.is_constant:  # known at its one point, and with no derivatives
            at, operator = (
                torch.from_numpy(space.points[field.point_of_row]),
                terms_of(operator).get((), 0.0) * D(),
            )
            if not terms_of(operator):
                return x.new_zeros(len(x))
        interpolator, query = space.interpolating(number, at, [operator])
        if interpolator not in self._uncertainties:
            self._uncertainties[interpolator] = Uncertainty(
                self._conditioning, interpolator, _TOLERANCE, number
            )
        return self._uncertainties[interpolator].variance(query).to(x).expand(len(x)).clone()

    @functools.cached_property
    def _conditioning(self) -> Conditioning:
        assert isinstance(self._source, Measurements)
        return self._source.conditioning()
