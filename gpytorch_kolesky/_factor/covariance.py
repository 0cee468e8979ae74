"""The covariance of a list of rows, in the form that each of the two paths evaluates."""

import collections
import functools
import itertools
import logging
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import torch
from gpytorch.kernels import Kernel
from linear_operator import to_dense
from numpy import ndarray
from torch import Tensor

from .._differential import Partial
from .._gradients import refuse_transforms
from .._kernels.layout import outputs_per_input
from .._kernels.radial import CLOSED_FORM, expansion, profile_at_zero
from .._kernels.structure import Member, evaluating, in_float64, pick, with_parameters
from .._kernels.terms import DotTerm, Term, amplitude_of, terms_and_features
from .batched.indices import index_on
from .loops.program import END, POINT, WEIGHTS, Program, program_for

__all__ = ["Covariance", "ModuleCovariance", "RadialCovariance", "amplitude_of", "index_on"]


@dataclass(frozen=True)
class RadialCovariance:
    """A list of rows whose covariance the compiled loops evaluate from their features.

    It is a sum of products of the `terms` that `_kernels.terms` defines.
    """

    features: Tensor  # (rows, each term's place and weights in turn)
    terms: tuple[Term, ...]
    zeros_are_fixed: bool  # no gradient is wanted by a radial term's weights where they are zero

    def __len__(self) -> int:
        return len(self.features)

    @property
    def program(self) -> Program:
        return program_for(self.terms, self.zeros_are_fixed)

    @property
    def tensors(self) -> tuple[Tensor, ...]:
        """All that the covariance is differentiable by, in the order that `with_tensors` takes."""
        return (self.features,)

    def with_tensors(self, features: Tensor) -> Self:
        return replace(self, features=features)

    def take(self, rows: ndarray) -> Self:
        """The covariance of these rows alone, in this order."""
        return self.with_tensors(self.features.index_select(0, index_on(rows, self.features.device)))

    def followed_by(self, other: Any) -> Self:
        """Our rows and then the other's, which must come from the same kernel."""
        fixed = self.zeros_are_fixed and other.zeros_are_fixed
        return replace(self, features=torch.cat([self.features, other.features]), zeros_are_fixed=fixed)

    def diagonal(self) -> Tensor:
        """(rows,): each row's variance."""
        products: list[Tensor] = []
        for term, place in zip(self.terms, self.program.terms, strict=True):
            weights = self.features[:, place[WEIGHTS] : place[END]]
            if isinstance(term, DotTerm):
                variance: Any = weights.square().sum(1)
            else:
                shape = term.nu if term.family == CLOSED_FORM else self.features[:, place[POINT] - 1]
                variance = sum(
                    profile_at_zero(term.family, shape, order) * ((weights @ form) * weights).sum(1)
                    for order, form in _forms_at_zero(term.partials).items()
                )
            products.append(products.pop() * variance if term.multiplies else variance)
        return functools.reduce(torch.add, products)

    @property
    def linear_features(self) -> ndarray:
        """(features,): true for those in which a row is linear, the weights of each product's first term."""
        is_linear = np.zeros(self.features.shape[1], bool)
        for place in self.program.terms[self.program.product_start[:-1]]:
            is_linear[place[WEIGHTS] : place[END]] = True
        return is_linear

    def mixed(self, matrices: Tensor) -> Self:
        """Each point's t rows replaced by the combinations `matrices`, (points, t, t) or (t, t)."""
        is_linear = torch.from_numpy(self.linear_features)
        features = torch.where(is_linear, _mix(matrices, self.features), self.features)
        return replace(
            self, features=features, zeros_are_fixed=self.zeros_are_fixed and matrices.shape[-1] == 1
        )


@functools.lru_cache(maxsize=128)
def _forms_at_zero(partials: tuple[Partial, ...]) -> dict[int, Tensor]:
    """The covariance of the partials at one point is the sum of g⁽ᵒʳᵈᵉʳ⁾(0) · forms[order]."""
    forms: dict[int, ndarray] = collections.defaultdict(lambda: np.zeros((len(partials), len(partials))))
    # Two partials are correlated at a point only if they are odd along the same axes.
    alike = collections.defaultdict(list)
    for i, partial in enumerate(partials):
        alike[frozenset(axis for axis in partial if partial.count(axis) % 2)].append(i)
    for group in alike.values():
        for i, j in itertools.product(group, repeat=2):
            factor, _, order = expansion(tuple(sorted(partials[i] + partials[j])))[-1]
            forms[order][i, j] = factor * (-1) ** len(partials[j])
    with torch.inference_mode(False):
        return {order: torch.from_numpy(form) for order, form in forms.items()}


@dataclass(frozen=True)
class ModuleCovariance:
    """A list of rows whose covariance torch evaluates, by calling any GPyTorch kernel.

    Row i is the combination `weights[i]` of the kernel's outputs at `inputs[sites[i]]`. It has the methods of
    a `RadialCovariance`.
    """

    kernel: Kernel
    member: Member
    parameters: tuple[Tensor, ...]
    inputs: Tensor
    sites: Tensor
    weights: Tensor

    def __len__(self) -> int:
        return len(self.sites)

    @property
    def tensors(self) -> tuple[Tensor, ...]:
        return (self.weights, self.inputs, *self.parameters)

    def with_tensors(self, weights: Tensor, inputs: Tensor, *parameters: Tensor) -> Self:
        return replace(self, weights=weights, inputs=inputs, parameters=parameters)

    def take(self, rows: ndarray) -> Self:
        index = index_on(rows, self.sites.device)
        return replace(self, sites=self.sites[index], weights=self.weights[index])

    def followed_by(self, other: Any) -> Self:
        return replace(
            self,
            inputs=torch.cat([self.inputs, other.inputs]),
            sites=torch.cat([self.sites, other.sites + len(self.inputs)]),
            weights=torch.cat([self.weights, other.weights]),
        )

    def mixed(self, matrices: Tensor) -> Self:
        return replace(self, weights=_mix(matrices, self.weights))

    def blocks(self, rows: Tensor, other: "ModuleCovariance", columns: Tensor) -> Tensor:
        """(blocks, m1, m2): the covariances of our `rows`, (blocks, m1), and the other's, (blocks, m2)."""
        (x1, at1), (x2, at2) = self._inputs_at(rows), other._inputs_at(columns)
        spread = (slice(None), *(None,) * len(self.kernel.batch_shape))
        dense = pick(dense_forward(self._twin, x1[spread], x2[spread]).movedim(0, -3), self.member, 3)
        if self.weights.shape[1] == 1:
            return dense * self.weights[rows] * other.weights[columns].mT
        return _combine(_combine(dense, at1, self.weights[rows]).mT, at2, other.weights[columns]).mT

    def diagonal(self) -> Tensor:
        # Not by `diag=True`, which users' kernels often get wrong or ignore.
        rows = torch.arange(len(self), device=self.sites.device)[:, None]
        return self.blocks(rows, self, rows)[:, 0, 0]

    @functools.cached_property
    def _twin(self) -> Kernel:
        return with_parameters(self.kernel, self.parameters)

    def _inputs_at(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        """The inputs that the rows need, each run of rows at one site sharing one, and each row's place."""
        sites = self.sites[rows]
        if self.weights.shape[1] == 1:
            return self.inputs[sites], sites
        places = (sites.diff(dim=1, prepend=sites[:, :1]) != 0).cumsum(1)
        distinct = sites[:, :1].repeat(1, int(places.max()) + 1).scatter_(1, places, sites)
        return self.inputs[distinct], places


def dense_forward(kernel: Kernel, x1: Tensor, x2: Tensor, **arguments: Any) -> Tensor:
    """`kernel.forward(x1, x2)` as a tensor, with lazy evaluation off, as when GPyTorch evaluates it."""
    with evaluating(lazily=False):
        return to_dense(kernel.forward(x1, x2, **arguments))


def _combine(dense: Tensor, places: Tensor, weights: Tensor) -> Tensor:
    by_site = dense.unflatten(1, (-1, weights.shape[-1]))
    blocks = torch.arange(len(dense), device=dense.device)[:, None]
    return (by_site[blocks, places] * weights[..., None]).sum(2)


def _mix(matrices: Tensor, rows: Tensor) -> Tensor:
    if matrices.shape[-1] == 1:
        return rows * matrices.reshape(-1, 1)
    return (matrices @ rows.unflatten(0, (-1, matrices.shape[-1]))).flatten(0, 1)


Covariance = RadialCovariance | ModuleCovariance


def centre_of(x: Tensor) -> Tensor:
    """(d,): the mean of the points, which is subtracted from them to keep the digits of their differences."""
    return x.detach().double().mean(0)


def covariance_of(kernel: Kernel, x: Tensor, *, centre: Tensor, member: Member = ()) -> Covariance:
    """The rows of `kernel.forward(x, x)`, in float64, for x of shape (n, columns).

    Covariances that will meet need the same `centre`.
    """
    refuse_transforms()
    twin, x = in_float64(kernel), x.double()
    if (compiled := compiled_rows(twin, x, centre, member)) is not None:
        return compiled
    _report_torch_path(type(kernel).__name__, x.device.type)
    outputs = outputs_per_input(kernel, x)
    sites = torch.arange(len(x), device=x.device).repeat_interleave(outputs)
    weights = torch.eye(outputs, dtype=x.dtype, device=x.device).repeat(len(x), 1)
    return ModuleCovariance(twin, member, tuple(p.clone() for p in twin.parameters()), x, sites, weights)


def runs_compiled(tensor: Tensor) -> bool:
    """Whether the compiled loops can read this tensor."""
    return tensor.device.type == "cpu"


@functools.cache
def _report_torch_path(kernel: str, device: str) -> None:
    logging.getLogger("gpytorch_kolesky").info(
        "%s on %s takes the torch path. The faster compiled path serves sums and products of GPyTorch's "
        "common kernels on the CPU.",
        kernel,
        device,
    )


def compiled_rows(twin: Kernel, x: Tensor, centre: Tensor, member: Member) -> RadialCovariance | None:
    """The rows of a float64 kernel at the points x; None unless the compiled loops know its every part."""
    outputs = outputs_per_input(twin, x)
    found = terms_and_features(twin, x, centre, member, outputs)
    if found is None or not runs_compiled(x):
        return None
    terms, features = found
    return RadialCovariance(features, terms, zeros_are_fixed=not x.requires_grad)
