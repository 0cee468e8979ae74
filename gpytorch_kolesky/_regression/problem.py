"""One member of a batch of regression problems: its rows, their covariance and their noise."""

import functools
from dataclasses import dataclass, replace

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from .._factor import nugget
from .._factor.covariance import Covariance, index_on
from .._factor.rows import RowMaker
from .._kernels.structure import Member
from .._sparsity.plan import Layout, distinct_rows

_CONFLICT = 30  # standard deviations between repeats, which no rounding or chance explains


@dataclass(frozen=True)
class Problem:
    """y = f(rows) + noise, for a kernel with t rows at each of the inputs x, (n, d).

    Noise that is correlated between a point's outputs is whitened away, so the rows' noise is diagonal.
    """

    maker: RowMaker
    x: Tensor
    noise_blocks: Tensor  # (rows / t, t, t)
    observed: ndarray | None  # the rows that have targets; None for all
    key: Member = ()  # its place in the batch, under which its plan is kept

    @property
    def _all_rows(self) -> int:
        return len(self.noise_blocks) * self.noise_blocks.shape[-1]

    @functools.cached_property
    def rows(self) -> ndarray:
        """The numbers of the rows that have targets, among all the kernel's."""
        return np.arange(self._all_rows) if self.observed is None else self.observed

    @functools.cached_property
    def inputs_of_rows(self) -> ndarray:
        """For each of `rows`, the number of its input."""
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

    def whiten(self, vectors: Tensor, *, transposed: bool = False, undoes: bool = False) -> Tensor:
        """W·vectors, or Wᵀ·vectors, where W turns the noise between a point's outputs into the identity.

        If the noise is diagonal already, W is the identity. One that `undoes` has W⁻¹ for W.
        """
        if self._whitener is None:
            return vectors
        by_point = self._unkeep(vectors).unflatten(0, self._whitener.shape[:2])
        blocks = self._whitener.inverse() if undoes else self._whitener
        return self._keep(((blocks.mT if transposed else blocks) @ by_point).flatten(0, 1))

    def whitening_logdet(self) -> Tensor | float:
        """What whitening takes out of the log-determinant: −2 log det W."""
        return 0.0 if self._whitener is None else -2 * self._whitener.diagonal(dim1=1, dim2=2).log().sum()

    @functools.cached_property
    def covariance(self) -> Covariance:
        """The noise-free covariance of `rows`, after whitening."""
        covariance = self.maker.covariance(self.x)
        covariance = covariance if self._whitener is None else covariance.mixed(self._whitener)
        return covariance if self.observed is None else covariance.take(self.observed)

    @functools.cached_property
    def noise(self) -> Tensor:
        """(rows,): the variances of the noise, after whitening."""
        blocks = self.noise_blocks.double()
        return self._keep(blocks[:, 0, 0]) if self._whitener is None else blocks.new_ones(len(self.rows))

    @property
    def has_grad(self) -> bool:
        return any(tensor.requires_grad for tensor in (self.noise, *self.covariance.tensors))

    def with_values(self) -> "Problem":
        """The same, with a maker that can also make the function's value where the rows are derivatives."""
        maker = self.maker.with_values()
        return self if maker is self.maker else replace(self, maker=maker)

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
        """(rows,): the variance that the nugget adds to each, and so the least that its noise can be."""
        return nugget.FIRST * self.covariance.diagonal().detach()

    def require_consistent(self, targets: Tensor, floor: float = 0.0) -> None:
        """Raise if repeated rows have unequal targets, but no noise or a fixed one of at most `floor`."""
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
