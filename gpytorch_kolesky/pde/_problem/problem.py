"""A problem as an engine receives it."""

from dataclasses import dataclass, field
from typing import Any, Protocol

import torch
from torch import Tensor

from .._geometry import refusing_shape_gradient
from .collocation.assembly import collocate
from .collocation.system import System
from .conditions import Condition, Periodic
from .fields import Unknowns
from .placement import Placement


class Start(Protocol):
    """Where a solve begins: a guess at a steady solution, or the state at t = 0."""

    @property
    def open_fields(self) -> list[int]:
        """The fields of which the user gave no guess."""

    def latent(self, system: System, engine: Any) -> Tensor:
        """(latent rows, 1). The engine interpolates a start that is known by its values alone."""


@dataclass(frozen=True)
class Problem:
    """What the user wrote.

    Attributes:
        conditions: on points, or on domains and parts. In time the first is the rate.
        unknowns: the fields.
        start: where the solve begins, and where the equations' coefficients are read.
        sparsity: of the factors, if the user gave it.
        wants_graph: whether autograd was on at the user's call, and so must follow the conditions' data.
    """

    conditions: list[Condition]
    unknowns: Unknowns
    start: Start
    sparsity: Any = None
    wants_graph: bool = field(default_factory=torch.is_grad_enabled)

    @property
    def is_on_domains(self) -> bool:
        return any(condition._place is not None for condition in self.conditions)

    def guarded(self, latent: Tensor) -> Tensor:
        """The latent rows, but `backward` raises if it should have reached a tensor that shaped a domain."""
        images = [condition._image for condition in self.conditions if isinstance(condition, Periodic)]
        return refusing_shape_gradient(
            latent, [*(condition._place for condition in self.conditions), *images]
        )

    def collocated(self, placement: Placement | None) -> System:
        """F(z) on the user's own points, and on those of the `placement` if the problem is on domains."""
        if placement is None:
            return collocate(self.conditions, self.unknowns)
        with torch.set_grad_enabled(self.wants_graph):
            conditions = placement.on_points(self.conditions)
        system = collocate(conditions, self.unknowns)
        placement.require_covered(system)
        return placement.with_domains(system)
