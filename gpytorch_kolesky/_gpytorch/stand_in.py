"""Letting a script go on treating a wrapper as the kernel that it wraps."""

from typing import Any

from gpytorch.kernels import Kernel
from torch import Tensor

from .._kernels.structure import EnclosingKernel


class StandIn(EnclosingKernel):
    """Reads and writes of the kernel's own attributes, such as `outputscale`, reach `self.kernel`."""

    _is_transparent = _forwards = True

    def __init__(self, kernel: Kernel) -> None:
        super().__init__("kernel", kernel)
        self._drop_own_attributes()

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._drop_own_attributes()

    def _drop_own_attributes(self) -> None:
        """Those that `Kernel.__init__` made, and older pickles hold, would hide the kernel's."""
        self.__dict__.pop("ard_num_dims", None)
        if (active_dims := self._buffers.pop("active_dims", None)) is not None:
            self.kernel.active_dims = active_dims

    def _belongs_inside(self, name: str) -> bool:
        kernel = self.__dict__.get("_modules", {}).get("kernel")
        if kernel is None or name.startswith("_") or name in self.__dict__ or name == "kernel":
            return False
        return name == "lengthscale" or (not hasattr(type(self), name) and hasattr(kernel, name))

    def __getattr__(self, name: str) -> Any:
        return getattr(self.kernel, name) if self._belongs_inside(name) else super().__getattr__(name)

    def __setattr__(self, name: str, value: Any) -> None:
        if self._belongs_inside(name):
            setattr(self.kernel, name, value)
        else:
            super().__setattr__(name, value)

    def register_buffer(self, name: str, *args: Any, **kwargs: Any) -> None:
        register = self.kernel.register_buffer if self._belongs_inside(name) else super().register_buffer
        register(name, *args, **kwargs)

    @property
    def lengthscale(self) -> Tensor | None:
        return self.kernel.lengthscale

    def initialize(self, **kwargs: Any) -> "StandIn":
        self.kernel.initialize(**{name.removeprefix("kernel."): value for name, value in kwargs.items()})
        return self

    @property
    def is_stationary(self) -> bool:
        return self.kernel.is_stationary

    def num_outputs_per_input(self, x1: Tensor, x2: Tensor) -> int:
        return self.kernel.num_outputs_per_input(x1, x2)

    def _load_from_state_dict(
        self, state_dict: dict[str, Any], prefix: str, *args: Any, **kwargs: Any
    ) -> None:
        # A checkpoint of the kernel from before it was wrapped loads too.
        own = list(self.kernel.state_dict())
        if all(prefix + key in state_dict for key in own):
            state_dict.update({f"{prefix}kernel.{key}": state_dict.pop(prefix + key) for key in own})
        if self.active_dims is not None:  # release 0.2 did not save those that were set on the wrapper
            state_dict.setdefault(f"{prefix}kernel.active_dims", self.active_dims)
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)
