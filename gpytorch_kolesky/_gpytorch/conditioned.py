"""A batch of posteriors: each distinct member is conditioned once, on all the targets that share it."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._factor.reading import fingerprint
from .._kernels.structure import Member, pick, with_parameters
from .._operators.batches import at_positions, distinct_shape, groups_of, map_groups
from .._regression.problem import Problem
from .._regression.vecchia.posterior import VecchiaPosterior
from .matrices.kernel import KernelMatrix
from .matrices.noisy import NoisyKernelMatrix
from .matrices.wrapped import is_close
from .options import exact_options


class Conditioned:
    """The posteriors of a batch, from its training data.

    These are the noisy covariance, (..., n, n); the targets less their mean, (..., n); and whether each
    target was observed, (..., n). `earlier` may be for the first of these rows, and lend its factors.
    """

    def __init__(
        self,
        noisy: NoisyKernelMatrix,
        residuals: Tensor,
        is_seen: Tensor,
        earlier: "Conditioned | None" = None,
    ) -> None:
        self.distinct, self._is_seen = torch.broadcast_shapes(noisy._distinct(), is_seen.shape[:-1]), is_seen
        self.batch = torch.broadcast_shapes(noisy.batch_shape, residuals.shape[:-1])
        self._noisy, self._residuals, self._state = noisy, residuals, _state_of(noisy)
        self._columns = np.empty(self.batch.numel(), np.int64)  # each member's column in its posterior
        self._posteriors: dict[Member, Any] = {}
        if earlier is not None and not earlier._has_kernel_of(self):
            earlier = None
        for member, positions in groups_of(self.distinct, self.batch):
            own = pick(is_seen, member, 1)
            targets = at_positions(residuals, 1, self.batch, positions).T[own]
            noise, x, *others = noisy.tensors_of(member)
            noisy.kernel._ranks.require_same(x, targets, noise, *others)
            problem = noisy.masked(own).problem(member, targets=targets)
            white = problem.whiten(targets)
            extended = earlier and earlier._extended(member, problem, white)
            self._posteriors[member] = extended or noisy.kernel._posterior(problem, white)
            self._columns[positions] = np.arange(len(positions))
        self.posteriors = tuple(self._posteriors.values())

    def _has_kernel_of(self, other: "Conditioned") -> bool:
        """Whether the other's wrapper and kernel are ours, whatever its rows are."""
        ours, theirs = (each._state[1][:-1] for each in (self, other))
        grams, wrappers = zip(
            *((each._noisy.gram, each._noisy.kernel) for each in (self, other)), strict=True
        )
        return (
            all(isinstance(each, VecchiaPosterior) for each in self.posteriors)
            and type(wrappers[0]) is type(wrappers[1])
            and len({(each._sparsity, each._rank) for each in wrappers}) == 1
            and len(ours) == len(theirs)
            and all(map(_is_same, ours, theirs))
            and grams[0].x1.dtype == grams[1].x1.dtype
            and _is_same(*(gram.scale.flatten().unique_consecutive() for gram in grams))
            and _agree_at(grams[1].x1[(0,) * (grams[1].x1.dim() - 2)], *grams)
        )

    def _extended(self, member: Member, problem: Problem, targets: Tensor) -> VecchiaPosterior | None:
        """For a member of a batch to which ours broadcasts."""
        own = tuple(i % size for i, size in zip(member[::-1], self.distinct[::-1], strict=False))[::-1]
        return self._posteriors[own].extended(problem, targets) if own in self._posteriors else None

    def is_for(self, noisy: NoisyKernelMatrix, residuals: Tensor, is_seen: Tensor, x: Tensor) -> bool:
        """Whether it would predict at the inputs x as a new one from these arguments would."""
        options, tensors = _state_of(noisy)
        return (
            (options, len(tensors), residuals.shape)
            == (self._state[0], len(self._state[1]), self._residuals.shape)
            and all(map(_is_same, tensors, self._state[1]))
            and noisy.gram.x1.dtype == self._noisy.gram.x1.dtype
            and noisy.resembles(self._noisy)
            and torch.equal(is_seen, self._is_seen)
            and is_close(residuals.to(noisy.dtype), self._residuals.to(noisy.dtype))
            and _agree_at(x, noisy.gram, self._noisy.gram)
        )

    def mean(self, x: Tensor) -> Tensor:
        """(..., rows) at the inputs x, (..., m, d)."""
        batch = x.shape[:-2]
        columns = np.broadcast_to(self._columns.reshape(self.batch), batch).ravel()

        distinct = distinct_shape((x, 2))
        sets = np.broadcast_to(np.arange(distinct.numel()).reshape(distinct), batch).ravel()

        def compute(member: Member, positions: np.ndarray) -> Tensor:
            # Members that differ only in their targets often share their points too.
            _, first, own_set = np.unique(sets[positions], return_index=True, return_inverse=True)
            means = self._posteriors[member].mean(at_positions(x, 2, batch, positions[first]).flatten(0, 1))
            chosen = torch.as_tensor(own_set, device=x.device)
            column = torch.as_tensor(columns[positions], device=x.device)
            return means.unflatten(0, (len(first), -1))[chosen, :, column]

        return map_groups(self.distinct, batch, compute)


@torch.no_grad()
def _state_of(noisy: NoisyKernelMatrix) -> tuple[Any, list[Tensor]]:
    """The settings in force, and the kernel: its tensors, and its values for what no tensor holds."""
    gram = noisy.gram
    twin = with_parameters(gram.source.twin, gram.parameters)
    options = exact_options(noisy.shape[-1], None), noisy.shape
    return options, [*gram.parameters, *twin.buffers(), fingerprint(twin, gram.x1, gram.x1)]


def _is_same(a: Tensor, b: Tensor) -> bool:
    return a.device == b.device and torch.equal(a, b)


def _agree_at(x: Tensor, *grams: KernelMatrix) -> bool:
    """Two kernels can be equal among the training rows, and differ between those and new rows."""
    twins = [with_parameters(gram.source.twin, gram.parameters) for gram in grams]
    try:
        return not x.numel() or torch.equal(*(fingerprint(twin, grams[0].x1, x) for twin in twins))
    except (IndexError, RuntimeError):  # the prediction meets the fault again, and names it
        return False
