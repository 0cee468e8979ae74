"""Sharing work among the ranks of a process group, every one of which holds the same data."""

import zlib
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor

from .._gradients import first_order_only

_ROUNDING = 64  # units in the last place by which the ranks' numbers may differ


class Ranks:
    """The processes of a group. With no group there is one, and every method does next to nothing."""

    def __init__(self, group: Any = None) -> None:
        self.group, self._is_early = group, False
        self.count: int = 1 if group is None else group.size()
        self.own: int = 0 if group is None else group.rank()

    @classmethod
    def of(cls, group: Any) -> "Ranks":
        """From a user's `process_group`."""
        if group is not None and not (dist.is_available() and isinstance(group, dist.ProcessGroup)):
            raise TypeError(
                "process_group must be a torch.distributed group that this rank belongs to, but got "
                f"{group!r}. Call init_process_group first, then pass torch.distributed.group.WORLD."
            )
        ranks = cls(group)
        ranks._is_early = group is None and dist.is_available() and not dist.is_initialized()
        return ranks

    def has_missed_the_group(self) -> bool:
        """Whether the user's None may have been `dist.group.WORLD`, read before there were several ranks."""
        return self._is_early and dist.is_initialized() and dist.get_world_size() > 1

    def __deepcopy__(self, memo: dict) -> "Ranks":
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return type(None), ()  # a group ends with its processes, so a saved model runs alone

    def span(self, costs: np.ndarray) -> tuple[int, int]:
        """This rank's range of items, where costs[i] is the cost of the items before item i."""
        start, stop = np.searchsorted(costs, costs[-1] * np.array([self.own, self.own + 1]) // self.count)
        return int(start), int(stop)

    def agree(self, device: torch.device, *numbers: float) -> bool:
        """Whether every rank passed the same numbers. They must, before a choice that changes their calls."""
        if self.count == 1:
            return True
        extremes = torch.tensor([numbers, [-each for each in numbers]], dtype=torch.float64, device=device)
        dist.all_reduce(extremes, dist.ReduceOp.MAX, self.group)
        return not extremes.sum(0).any()

    def require_same(self, x: Tensor, *others: Tensor) -> None:
        """Raise unless all ranks hold the same points x, exactly, and the same `others`, up to rounding."""
        if self.count == 1:
            return
        checksums = [_checksum(tensor) for tensor in (x, *others)]
        if self.agree(x.device, checksums[0], sum(checksums)):
            return
        summary = [float(checksums[0]), 0.0]
        for tensor in others:
            flat = tensor.detach().flatten().double().nan_to_num()
            weights = torch.arange(1, len(flat) + 1, dtype=flat.dtype, device=flat.device).sin() + 2
            summary += [
                float(flat @ weights),
                _ROUNDING * torch.finfo(tensor.dtype).eps * float(flat.abs() @ weights),
            ]
        values, allowed = torch.tensor(summary, dtype=torch.float64, device=x.device).reshape(-1, 2).T
        extremes = torch.stack([values, -values, allowed])
        dist.all_reduce(extremes, dist.ReduceOp.MAX, self.group)
        if (differs := extremes[0] + extremes[1] > extremes[2]).any():
            what = "points" if differs[0] else "targets, noise or hyperparameters"
            raise ValueError(
                f"The ranks were given different data: their {what} differ. Every rank needs the same data, "
                "in the same order, and the same seed for anything random; the kernel shares out the work "
                "itself."
            )

    def shared(self, *tensors: Tensor) -> tuple[Tensor, ...]:
        """The same tensors, but each rank's gradient by them is summed over the ranks."""
        wanted = [tensor for tensor in tensors if tensor.requires_grad]
        if self.count == 1 or not wanted:
            return tensors
        results = iter(_Shared.apply(self.group, *map(_without_copies, wanted)))
        return tuple(
            next(results).expand_as(tensor) if tensor.requires_grad else tensor for tensor in tensors
        )

    def summed(self, share: Tensor) -> Tensor:
        """The sum of the ranks' shares. Its gradient goes to each share whole."""
        return share if self.count == 1 else _Summed.apply(self.group, share)

    def share_of(self, whole: Tensor) -> Tensor:
        """This rank's share of what every rank has computed from sums. Each gets the whole gradient."""
        return whole if self.count == 1 else whole - (1 - 1 / self.count) * whole.detach()

    def gathered(self, x: Tensor, compute: Callable[[Tensor], Tensor]) -> Tensor:
        """`compute(x)`, of which each rank does a part. It gives equally many rows for each point."""
        if self.count == 1:
            return compute(x)
        self.require_same(x)
        if len(x) < self.count:
            return compute(x)
        start, stop = self.span(np.arange(len(x) + 1))
        own = compute(self.shared(x)[0][start:stop]).unflatten(0, (stop - start, -1))
        before, after = (own.new_zeros(count, *own.shape[1:]) for count in (start, len(x) - stop))
        return self.summed(torch.cat([before, own, after])).flatten(0, 1)


def _checksum(tensor: Tensor) -> int:
    return zlib.crc32(tensor.detach().cpu().numpy().tobytes())


def _without_copies(tensor: Tensor) -> Tensor:
    """The tensor with size 1 along the axes that `expand` made."""
    return tensor[tuple(slice(None if stride else 1) for stride in tensor.stride())]


class _Shared(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, group: Any, *tensors: Tensor) -> tuple[Tensor, ...]:
        ctx.group = group
        return tuple(tensor.view_as(tensor) for tensor in tensors)

    @staticmethod
    @first_order_only
    def backward(ctx: Any, *grads: Tensor) -> tuple[Tensor | None, ...]:
        flat = torch.cat([grad.flatten().double() for grad in grads])
        dist.all_reduce(flat, group=ctx.group)
        parts = flat.split([grad.numel() for grad in grads])
        return None, *(
            part.reshape(grad.shape).to(grad.dtype) for part, grad in zip(parts, grads, strict=True)
        )


class _Summed(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, group: Any, share: Tensor) -> Tensor:
        whole = share.clone(memory_format=torch.contiguous_format)
        dist.all_reduce(whole, group=group)
        return whole

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[None, Tensor]:
        return None, grad
