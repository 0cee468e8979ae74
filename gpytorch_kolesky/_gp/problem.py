"""One member of a batch of regression problems: its rows, their covariance and their noise."""

import functools
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import torch
from gpytorch import settings
from gpytorch.kernels import Kernel
from linear_operator import to_dense
from numpy import ndarray
from torch import Tensor

from .._differential import D
from .._factor import nugget
from .._factor.covariance import Covariance, covariance_of, index_on
from .._kernels.layout import derivative_part, layout_of, metric_of, outputs_per_input
from .._kernels.measurement import MeasurementKernel
from .._kernels.structure import Member, in_float64, pick
from .._sparsity.plan import Layout, distinct_rows
from .interpolation import Query

_CONFLICT = 30  # standard deviations


@dataclass(frozen=True)
class RowMaker:
    """Turns inputs into rows under one kernel, with its hyperparameters as they are now."""

    kernel: Kernel  # a float64 twin
    member: Member
    scale: Tensor
    centre: Tensor
    has_value_column: bool = False  # the kernel has an operator D() more than the inputs have columns for

    @functools.cached_property
    def metric(self) -> ndarray:
        return metric_of(self.kernel, len(self.centre), self.member)

    def _padded(self, x: Tensor) -> Tensor:
        return torch.nn.functional.pad(x, (0, len(self.centre) - x.shape[1])) if self.has_value_column else x

    def covariance(self, x: Tensor) -> Covariance:
        covariance = covariance_of(self.kernel, self._padded(x), centre=self.centre, member=self.member)
        is_unscaled = not self.scale.requires_grad and bool(self.scale == 1)
        return covariance if is_unscaled else covariance.mixed(self.scale.double().sqrt().reshape(1, 1))

    def variance(self, x: Tensor) -> Tensor:
        x = self._padded(x).double()
        return pick(to_dense(self.kernel.forward(x, x, diag=True)), self.member, 1) * self.scale

    def layout(self, x: Tensor) -> Layout:
        return layout_of(self.kernel, self._padded(x).detach() - self._shift, self.metric)

    @functools.cached_property
    def _shift(self) -> Tensor:
        """Centring keeps digits when coordinates are far from zero. It must spare the coefficients."""
        return self.centre * torch.as_tensor(self.metric > 0, device=self.centre.device)

    def query(self, x: Tensor) -> Query:
        points = self.layout(x).points
        return Query(self.covariance(x), points[:: len(points) // len(x)])

    def with_values(self) -> Self:
        """A maker for which `values_at` works, if the kernel is a `MeasurementKernel`, perhaps scaled."""
        twin = in_float64(self.kernel)
        part, _ = derivative_part(twin, tuple(range(len(self.centre)))) or (None, None)
        enclosing = [
            module
            for module in twin.modules()
            if isinstance(module, Kernel) and part in list(module.modules())
        ]
        is_plain = all(module.active_dims is None and not hasattr(module, "kernels") for module in enclosing)
        if not (isinstance(part, MeasurementKernel) and is_plain):
            return self
        part.operators = (*part.operators, D())
        return replace(
            self, kernel=twin, centre=torch.nn.functional.pad(self.centre, (0, 1)), has_value_column=True
        )

    def values_at(self, x: Tensor) -> Covariance | None:
        """The function's own value at each input's point, if the kernel has such rows."""
        part, _ = derivative_part(self.kernel, tuple(range(len(self.centre)))) or (None, None)
        if self.has_value_column and part is not None:
            coefficients = x.new_zeros(len(x), len(part.operators))
            coefficients[:, -1] = 1
            return self.covariance(
                torch.cat([x[:, : len(self.centre) - len(part.operators)], coefficients], 1)
            )
        if part is None or isinstance(part, MeasurementKernel):
            return None
        return self.covariance(x).take(np.arange(len(x)) * outputs_per_input(self.kernel, x))


@dataclass(frozen=True)
class Problem:
    """Noise that is correlated between a point's outputs is whitened away, so the rows' noise is diagonal."""

    maker: RowMaker
    x: Tensor
    noise_blocks: Tensor  # (rows / t, t, t)
    observed: ndarray | None  # the rows that have targets; None for all
    key: Member = ()

    @property
    def _all_rows(self) -> int:
        return len(self.noise_blocks) * self.noise_blocks.shape[-1]

    @functools.cached_property
    def rows(self) -> ndarray:
        return np.arange(self._all_rows) if self.observed is None else self.observed

    @functools.cached_property
    def inputs_of_rows(self) -> ndarray:
        return self.rows // (self._all_rows // len(self.x))

    def _keep(self, vectors: Tensor) -> Tensor:
        return vectors if self.observed is None else vectors[index_on(self.observed, vectors.device)]

    def _unkeep(self, vectors: Tensor) -> Tensor:
        if self.observed is None:
            return vectors
        full = vectors.new_zeros(self._all_rows, vectors.shape[1])
        return full.index_copy(0, index_on(self.observed, vectors.device), vectors)

    @functools.cached_property
    def _whitener(self) -> Tensor | None:
        blocks = self.noise_blocks.double()
        if blocks.shape[-1] == 1:
            return None
        identity = torch.eye(blocks.shape[-1], dtype=blocks.dtype, device=blocks.device)
        is_seen = self._unkeep(blocks.new_ones(len(self.rows), 1)).reshape(len(blocks), -1, 1) > 0
        roots, failures = torch.linalg.cholesky_ex(torch.where(is_seen & is_seen.mT, blocks, identity))
        if failures.any():
            raise ValueError(
                "The noise between tasks is singular. Give the likelihood has_global_noise=True."
            )
        return torch.linalg.solve_triangular(roots, identity, upper=False)

    def whiten(self, vectors: Tensor, *, transposed: bool = False) -> Tensor:
        if self._whitener is None:
            return vectors
        by_point = self._unkeep(vectors).unflatten(0, self._whitener.shape[:2])
        return self._keep(((self._whitener.mT if transposed else self._whitener) @ by_point).flatten(0, 1))

    def whitening_logdet(self) -> Tensor | float:
        return 0.0 if self._whitener is None else -2 * self._whitener.diagonal(dim1=1, dim2=2).log().sum()

    @functools.cached_property
    def covariance(self) -> Covariance:
        covariance = self.maker.covariance(self.x)
        covariance = covariance if self._whitener is None else covariance.mixed(self._whitener)
        return covariance if self.observed is None else covariance.take(self.observed)

    @functools.cached_property
    def noise(self) -> Tensor:
        blocks = self.noise_blocks.double()
        return self._keep(blocks[:, 0, 0]) if self._whitener is None else blocks.new_ones(len(self.rows))

    @property
    def has_grad(self) -> bool:
        return any(tensor.requires_grad for tensor in (self.noise, *self.covariance.tensors))

    def layout(self) -> Layout:
        layout = self.maker.layout(self.x)
        return layout if self.observed is None else layout.take(self.observed)

    def repeats(self) -> tuple[ndarray, ndarray] | None:
        """One of each set of identical rows, and each row's set. None if all rows differ."""
        if self.x.requires_grad or self._whitener is not None:  # they may be about to part
            return None
        examples, set_of_input = distinct_rows(self.x.cpu().numpy())
        if len(examples) == len(self.x):
            return None
        outputs = self._all_rows // len(self.x)
        keys = set_of_input[self.inputs_of_rows] * outputs + self.rows % outputs
        _, examples, set_of_row = np.unique(keys, return_index=True, return_inverse=True)
        return examples, set_of_row

    def least_noise(self) -> Tensor:
        """What the nugget adds to noise-free rows."""
        return nugget.FIRST * self._keep(self.maker.variance(self.x).detach())

    def require_consistent(self, targets: Tensor) -> None:
        # GPyTorch rounds a fixed noise of zero up to this.
        floor = settings.min_fixed_noise.value(self.noise_blocks.dtype) * (1 + 1e-6)
        is_exact = self.noise <= (0.0 if self.noise.requires_grad else floor)
        if not is_exact.any() or (repeats := self.repeats()) is None:
            return
        rows = is_exact.nonzero()[:, 0]
        sets = index_on(repeats[1], rows.device)[rows]
        some_row = rows.new_zeros(len(repeats[0])).scatter_(0, sets, rows)[sets]
        limits = _CONFLICT * (self.noise.detach() + self.least_noise()).sqrt()[rows, None]
        conflicts = ((targets[rows] - targets[some_row]).abs() > limits).any(1)
        if conflicts.any():
            first, second = sorted(self.inputs_of_rows[int(each[conflicts][0])] for each in (rows, some_row))
            raise ValueError(
                f"Inputs {first} and {second} are repeats with no noise, but their targets conflict. "
                "Give them noise, or average the repeated targets."
            )
