"""The result of a fit: estimates, their standard errors where those hold, and a table of both."""

import math
import types
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy import ndarray
from scipy.sparse.csgraph import connected_components
from torch import Tensor

from .objective.base import FELT, Objective
from .parameters import Parameter, parameters_of
from .scoring import SINGULAR

# A standard error, in units: the 95% interval of a positive parameter then spans a factor of 2,500.
_UNDETERMINED = 2.0
_LARGEST_SHOWN = 64  # entries of a frozen tensor; a larger one is a network's

Line = tuple[str, float, float, str]  # a label, an estimate, its standard error, and a remark


@dataclass(frozen=True, repr=False)
class Fit:
    """What `fit` found. Printing it shows a table.

    Attributes:
        converged: whether the maximum is within a fiftieth of a standard error of the estimates.
        log_likelihood: of all targets, without the priors. With `reml`, the restricted one.
        estimates: float64 tensors by name, in the data's units.
        standard_errors: the same for those that were fitted; NaN where a standard error would not hold.
    """

    converged: bool
    log_likelihood: float
    estimates: dict[str, Tensor]
    standard_errors: dict[str, Tensor]
    _table: str = field(default="", compare=False)

    def __repr__(self) -> str:
        return self._table

    def __reduce__(self) -> tuple[Any, ...]:
        """As a plain namespace, so that a pickle holds no private name."""
        return types.SimpleNamespace, (), {key: value for key, value in vars(self).items() if key[0] != "_"}


class Summary:
    """Standard errors from the information about an objective's coordinates and trend.

    The `powers` are those of `FisherScoring`, whose sign tells which bound a parameter has gone to.
    `doubts` are sentences about the parameters whose standard errors would not hold.
    """

    def __init__(self, objective: Objective, powers: ndarray, information: ndarray, converged: bool) -> None:
        coordinates, trend, count = objective.coordinates, objective.trend, len(objective.coordinates)
        self._objective, self._converged = objective, converged
        self._name, self._label = _namers(objective.model)
        fitted = [*coordinates.parameters, *trend.parameters]
        labels = [self._label(each, index) for each in fitted for index in range(each.raw.numel())]
        units = np.concatenate([objective.units[:count], np.ones(trend.rank)])
        is_felt = (information.diagonal() * units**2 > FELT) | (np.arange(len(units)) >= count)
        covariance, is_null = _inverse(information, is_felt)
        deviations = np.sqrt(covariance.diagonal().clip(0))
        to_coefficients = trend.to_coefficients.cpu().numpy()
        of_trend = ((to_coefficients @ covariance[count:, count:]) * to_coefficients).sum(1)
        errors = np.concatenate([deviations[:count] * coordinates.slopes(), np.sqrt(of_trend.clip(0))])

        self.doubts: list[str] = []
        remarks = [""] * len(labels)
        for j, bounds in enumerate(_bounds(coordinates.parameters)):
            if not is_felt[j]:
                remarks[j], doubt = _idle(labels[j], bounds[int(powers[j] < 0)] if powers[j] else None)
                self.doubts.append(doubt)
        is_loose = is_felt & (is_null | (deviations > _UNDETERMINED * units))
        groups = _confounded(covariance[:count, :count], is_loose[:count], is_null[:count])
        for group in [*groups, count + np.flatnonzero(trend.is_redundant.cpu().numpy())]:
            for j in group:
                remarks[j] = "not determined"
            if len(group):
                self.doubts.append(_undetermined([labels[j] for j in group]))
        errors[[bool(each) or not converged or bool(objective.weights) for each in remarks]] = np.nan
        ends = np.cumsum([0, *(each.raw.numel() for each in fitted)])
        self._found = {
            id(each.raw): (errors[a:b], remarks[a:b])
            for each, a, b in zip(fitted, ends, ends[1:], strict=False)
        }

    def fit(self, log_likelihood: float, title: str) -> Fit:
        estimates, errors, lines = {}, {}, []
        for each in parameters_of(self._objective.model):
            size, name = each.raw.numel(), self._name(each)
            if id(each.raw) not in self._found and (each.raw.requires_grad or size > _LARGEST_SHOWN):
                continue
            own, remarks = self._found.get(id(each.raw), (np.full(size, np.nan), ["fixed"] * size))
            shape = getattr(self._objective.model, "_shape_of", lambda each: each.raw.shape)(each)
            estimates[name] = each.value.detach().double().clone().reshape(shape)
            if each.raw.requires_grad:
                errors[name] = estimates[name].new_tensor(own).reshape(shape)
            values = estimates[name].flatten().tolist()
            lines += [(self._label(each, i), values[i], own[i], remarks[i]) for i in range(size)]
        if weights := sum(each.raw.numel() for each in self._objective.weights):
            title += f"\n{weights:,} weights were fitted too, beside which no standard error holds."
        return Fit(self._converged, log_likelihood, estimates, errors, f"{title}\n\n{_table(lines)}")


def _namers(model: Any) -> tuple[Callable[[Parameter], str], Callable[[Parameter, int], str]]:
    """A parameter's name, and the label of one of its entries. A `GP` has its own."""
    name_of = getattr(model, "_name_of", lambda each: each.name)

    def label_of(parameter: Parameter, index: int) -> str:
        if (own := getattr(model, "_label_of", lambda *_: None)(parameter, index)) is not None:
            return own
        place = np.unravel_index(index, parameter.raw.squeeze().shape)
        return name_of(parameter) + (f"[{', '.join(map(str, place))}]" if place else "")

    return name_of, label_of


def _bounds(parameters: list[Parameter]) -> list[tuple[float, float]]:
    ends = [[end.flatten().tolist() for end in each.bounds] for each in parameters]
    return [pair for lower, upper in ends for pair in zip(lower, upper, strict=True)]


def _inverse(information: ndarray, is_felt: ndarray) -> tuple[ndarray, ndarray]:
    """The covariance of what is felt, the rest being held; and what takes part in a flat direction."""
    covariance, is_null, own = np.zeros_like(information), np.zeros_like(is_felt), np.ix_(is_felt, is_felt)
    scales = np.sqrt(information.diagonal()[is_felt])
    values, vectors = np.linalg.eigh(information[own] / np.outer(scales, scales))
    is_flat = values <= SINGULAR
    covariance[own] = (
        (vectors[:, ~is_flat] / values[~is_flat]) @ vectors[:, ~is_flat].T / np.outer(scales, scales)
    )
    is_null[is_felt] = np.square(vectors[:, is_flat]).sum(1) > SINGULAR**0.5
    return covariance, is_null


def _confounded(covariance: ndarray, is_loose: ndarray, is_null: ndarray) -> list[ndarray]:
    """Groups of parameters that move together. One that is loose alone just has a large standard error."""
    loose = np.flatnonzero(is_loose & ~is_null)
    own = covariance[np.ix_(loose, loose)]
    count, group_of = connected_components(np.square(own) > 0.5 * np.outer(own.diagonal(), own.diagonal()))
    groups = (loose[group_of == group] for group in range(count))
    return [np.flatnonzero(is_null), *(each for each in groups if len(each) > 1)]


def _idle(label: str, bound: float | None) -> tuple[str, str]:
    """The remark and the doubt for a parameter that the likelihood no longer feels."""
    if bound is None:
        return "no effect", f"{label} has no effect on the likelihood near its value. Freeze or remove it."
    if math.isinf(bound):
        return "unbounded", (
            f"{label} has no finite bound in these data: the likelihood is as high at infinity. For a "
            "lengthscale, that means that its axis does not matter."
        )
    return "on its bound", (
        f"{label} is on its bound, {bound:g}. The data are fitted best there or beyond: freeze it there, or "
        "loosen its constraint if that is in the wrong units."
    )


def _undetermined(labels: list[str]) -> str:
    if len(labels) == 1:
        return f"{labels[0]} is not determined by these data. Freeze it, or give it a prior."
    return (
        f"These data cannot tell {', '.join(labels[:-1])} and {labels[-1]} apart. Predictions hold, but the "
        "single estimates do not: freeze or remove one, or give it a prior."
    )


def _table(lines: list[Line]) -> str:
    cells = [("", "estimate", "std. error", "")]
    for label, value, error, remark in lines:
        # Enough digits for the estimate to reach its standard error's second.
        digits = np.clip(2 + math.ceil(math.log10(abs(value) / error)), 4, 12) if error > 0 and value else 4
        cells.append((label, f"{value:.{digits}g}", "" if math.isnan(error) else f"{error:.3g}", remark))
    a, b, c = (max(len(line[column]) for line in cells) for column in range(3))
    return "\n".join(f"{w:<{a}}  {x:>{b}}  {y:>{c}}  {z}".rstrip() for w, x, y, z in cells)


def joined(fits: list[Fit]) -> Fit:
    """Of the independent models of a list."""

    def by_model(dictionaries: list[dict[str, Tensor]]) -> dict[str, Tensor]:
        return {
            f"models.{i}.{key}": value for i, each in enumerate(dictionaries) for key, value in each.items()
        }

    return Fit(
        all(each.converged for each in fits),
        sum(each.log_likelihood for each in fits),
        by_model([each.estimates for each in fits]),
        by_model([each.standard_errors for each in fits]),
        "\n\n".join(f"models.{i}: {each}" for i, each in enumerate(fits)),
    )
