"""Arrays of indices as tensors on a device. Each is copied there once, and kept while its array lives."""

import weakref
import zlib
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import Any, TypeVar

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

Item = TypeVar("Item")

_KEPT: dict[Hashable, tuple[list[Any], list[weakref.ref]]] = {}


def kept_with(
    arrays: Sequence[ndarray], device: torch.device, name: Hashable, make: Callable[[], Iterable[Item]]
) -> Iterable[Item]:
    """`make()`, which derives tensors on the device from these arrays alone, and must hold none of them.

    It runs once for each name, and its items are kept until one of the arrays is freed. On the CPU there is
    no copy to save, so it runs each time and nothing is kept.
    """
    if device.type == "cpu":
        return make()
    key = (name, device, *map(id, arrays))
    if (kept := _KEPT.get(key)) is None:
        watchers = [weakref.ref(array, lambda _, forget=_KEPT.pop: forget(key, None)) for array in arrays]  # type: ignore[misc]
        with torch.inference_mode(False):  # a later step may want gradients
            kept = _KEPT[key] = list(make()), watchers
    return kept[0]


def index_on(indices: ndarray, device: torch.device) -> Tensor:
    """The indices as an int64 tensor on the device, which the caller must not change."""

    def copy() -> list[Tensor]:
        return [torch.as_tensor(indices.astype(np.int64, copy=False), device=device)]

    # The checksum tells if the array has been written to since.
    checksum = None if device.type == "cpu" else zlib.crc32(np.ascontiguousarray(indices).data)
    (tensor,) = kept_with([indices], device, checksum, copy)
    return tensor
