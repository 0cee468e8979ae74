"""Telling BoTorch's pathwise sampling of our kernels, once the user has imported BoTorch."""

import functools
import sys
from typing import Any

from gpytorch import kernels

from .._kernels.matern import MaternKernel
from .stand_in import StandIn


def meet_botorch() -> None:
    """We never import it first: that changes GPyTorch's settings."""
    if "botorch.models" in sys.modules:
        _register()


@functools.cache
def _register() -> None:
    try:
        from botorch.sampling.pathwise.features.generators import GenKernelFeatures

        from .pathwise import register_update
    except ImportError:  # a release without it says itself that it does not know our kernels
        return

    register_update()

    @GenKernelFeatures.register(StandIn)
    def of_wrapper(kernel: StandIn, **options: Any) -> Any:
        return GenKernelFeatures(kernel.kernel, **options)

    # Its features for the stock Matérn kernel are right for any ν.
    GenKernelFeatures.register(MaternKernel)(GenKernelFeatures.dispatch(kernels.MaternKernel))
