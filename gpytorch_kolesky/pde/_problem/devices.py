"""Calling a user's function on the solver's own points, which are on the CPU, although it uses tensors that
are on another device."""

from collections.abc import Callable
from typing import Any

from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_map_only


class _Fetching(TorchFunctionMode):
    """Copies every argument of torch's functions to the CPU. Gradients flow back through the copies."""

    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        args, kwargs = tree_map_only(Tensor, Tensor.cpu, (args, kwargs or {}))
        return function(*args, **kwargs)


def across_devices(function: Callable[..., Any]) -> Callable[..., Any]:
    """The function, called again with its tensors fetched if it fails for mixing devices."""

    def called(*arguments: Any) -> Any:
        try:
            return function(*arguments)
        except RuntimeError as error:
            if "device" not in str(error):
                raise
        with _Fetching():
            return function(*arguments)

    called.__wrapped__ = function  # type: ignore[attr-defined]  # which shows its signature
    return called
