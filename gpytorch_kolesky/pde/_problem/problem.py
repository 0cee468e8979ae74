"""A problem as an engine receives it."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor

from .._geometry import refusing_shape_gradient
from .collocation.assembly import collocate
from .collocation.space import FunctionSpace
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

    def earlier(self, dim: int) -> "Earlier | None":
        """The solution that it is, if that is one whole solution in this dimension."""


class Earlier(NamedTuple):
    """A solution to start from, and the `default` start, which costs far less to read."""

    space: FunctionSpace
    latent: Tensor
    default: Start


@dataclass(frozen=True)
class Problem:
    """What the user wrote.

    Attributes:
        conditions: on points, or on domains and parts. In time the first is the rate.
        unknowns: the fields.
        start: where the solve begins, and where the equations' coefficients are read.
        sparsity: of the factors, if the user gave it.
        is_in_time: whether it is a run's.
        wants_graph: whether autograd was on at the user's call, and so must follow the conditions' data.
    """

    conditions: list[Condition]
    unknowns: Unknowns
    start: Start
    sparsity: Any = None
    is_in_time: bool = False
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

    def on_points(self, placement: Placement | None) -> list[Condition]:
        """The conditions on the user's own points, and on those of the `placement` if there are domains."""
        with torch.set_grad_enabled(self.wants_graph):
            return placement.on_points(self.conditions) if placement else self.conditions

    def in_form_of(self, system: System, placement: Placement | None) -> System | None:
        """This problem as another's system with other data; None unless it reads the same at the same
        points."""
        names, count = self.unknowns.names, len(self.unknowns.kernels)
        own = [i for i, block in enumerate(system.blocks) if block.copy_of is None]
        if names != system.space.names or len(own) != len(self.conditions):
            return None
        blocks = [condition._block(names, system.orders) for condition in self.on_points(placement)]
        forms = [
            (b.label, b.fixes, b.pairs, b.evolves, b.noise is None, b.x.shape)
            for b in (*blocks, *system.blocks[: len(own)])
        ]
        if forms[: len(own)] != forms[len(own) :]:
            return None
        for block, old, terms, outputs in zip(
            blocks, system.blocks, system.terms, system.outputs, strict=False
        ):
            read, found = block.trace(count)
            if not (torch.equal(block.x, old.x) and set(read) <= set(terms) and found == outputs):
                return None
        return system.with_blocks(blocks)

    def collocated(self, placement: Placement | None) -> System:
        """F(z) on the user's own points, and on those of the `placement` if the problem is on domains."""
        system = collocate(self.on_points(placement), self.unknowns)
        if placement is None:
            return system
        placement.require_covered(system)
        return placement.with_domains(system)
