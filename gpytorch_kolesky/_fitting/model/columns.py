"""From tensors, arrays and pandas' frames to checked columns of numbers. pandas is never imported."""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._errors import NotFiniteError
from ..trend import COLLINEAR


class Columns(NamedTuple):
    """One argument's numbers."""

    argument: str
    values: Tensor  # (rows, columns), float64
    names: list[str] | None  # of the columns, from a frame
    labels: Any  # of the rows, from a frame; or None

    def describe(self, column: int) -> str:
        if self.names is not None:
            return f"Column {self.names[column]!r} of {self.argument}"
        return f"Column {column} of {self.argument}" if self.values.shape[1] > 1 else self.argument


def as_columns(given: Any, argument: str, expected: list[str] | None = None) -> Columns:
    """Finite numbers; a vector is one column. Of a frame, only the `expected` columns, in that order."""
    index = getattr(given, "index", None)
    labels = None if callable(index) else index
    names: list[str] | None
    if hasattr(given, "columns"):
        keys = {str(key): key for key in given.columns}
        if len(keys) < len(given.columns):
            raise ValueError(f"Two columns of {argument} have the same name. Rename one.")
        if missing := [name for name in expected or () if name not in keys]:
            raise ValueError(f"{argument} has no column {missing[0]!r}. The model was built with {expected}.")
        names = expected or list(keys)
        parts = [_numbers(given[keys[name]], f"Column {name!r} of {argument}") for name in names]
        values = torch.stack(parts, 1) if parts else torch.zeros(len(given), 0, dtype=torch.float64)
    else:
        name = getattr(given, "name", None) if labels is not None else None
        names, values = None if name is None else [str(name)], _numbers(given, argument)
    if values.dim() not in (1, 2):
        raise ValueError(
            f"{argument} must have one row for each target, but has shape {tuple(values.shape)}."
        )
    columns = Columns(argument, values[:, None] if values.dim() == 1 else values, names, labels)
    if len(bad := (~columns.values.isfinite()).nonzero()):
        row, column = bad[0].tolist()
        label = "" if labels is None or labels[row] == row else f" (labelled {labels[row]})"
        raise NotFiniteError(
            f"{columns.describe(column)} is {columns.values[row, column].item()} in row {row}{label}, and "
            f"{len(bad[:, 0].unique()):,} rows in all are missing or infinite. Drop those rows from every "
            "argument, as `frame.dropna()` does, or fill them in."
        )
    return columns


def _numbers(given: Any, what: str) -> Tensor:
    if isinstance(given, Tensor) and not given.is_complex():
        return given.double()
    dtype: Any = getattr(given, "dtype", None)
    if getattr(dtype, "kind", None) in ("M", "m"):
        raise TypeError(
            f"{what} holds dates or durations. Give numbers, as in `(t - t.min()) / np.timedelta64(1, 'D')`."
        )
    try:
        if isinstance(given, np.ma.MaskedArray):
            given = np.ma.filled(given.astype(float), np.nan)
        elif hasattr(dtype, "na_value") and dtype.kind in "biuf":  # pandas' own types, which may hold NA
            given = given.to_numpy(float, na_value=np.nan)
        array = np.asarray(given)
        if str(dtype) == "category" or array.dtype.kind not in "biufO":
            raise TypeError
        if array.dtype.kind == "O" and any(isinstance(each, str) for each in array.flat):
            raise TypeError
        return torch.from_numpy(array.astype(np.float64))
    except (TypeError, ValueError):
        raise TypeError(
            f"{what} must hold real numbers, but holds text, categories or other objects. Turn categories "
            "into columns of 0 and 1, as `pandas.get_dummies(frame, drop_first=True)` does."
        ) from None


def require_same_rows(first: Columns, *others: Columns) -> None:
    for other in others:
        if len(other.values) != len(first.values):
            raise ValueError(
                f"{first.argument} has {len(first.values):,} rows, but {other.argument} has "
                f"{len(other.values):,}. Give each one row for each place."
            )
        a, b = first.labels, other.labels
        if a is not None and b is not None and list(a) != list(b) and set(a) == set(b):
            raise ValueError(
                f"{first.argument} and {other.argument} have the same rows in another order. Sort them "
                "alike, or pass `.to_numpy()` to match them by position."
            )


def require_width(columns: Columns, width: int) -> None:
    if columns.values.shape[1] != width:
        raise ValueError(
            f"{columns.argument} must have {width} column{'s' * (width != 1)}, but has shape "
            f"{tuple(columns.values.shape)}."
        )


def require_independent(covariates: Columns) -> None:
    """Raise at the first covariate that the intercept and the earlier ones determine."""
    design = torch.nn.functional.pad(covariates.values, (1, 0), value=1.0)
    if len(design) <= design.shape[1]:
        raise ValueError(
            f"{len(design)} rows are too few for an intercept and {design.shape[1] - 1} covariates. Use more "
            "rows or fewer covariates."
        )
    root = torch.linalg.qr(design / design.norm(dim=0).clamp_min(1e-300), mode="r").R
    if not len(dependent := (root.diagonal().abs() < 10 * COLLINEAR).nonzero()):
        return
    last = int(dependent[0])
    shares = torch.linalg.solve_triangular(root[:last, :last], root[:last, last, None], upper=True)[1:, 0]
    names = [repr(each) for each in covariates.names or range(last)]
    if not (others := [names[int(each)] for each in (shares.abs() > COLLINEAR**0.5).nonzero()]):
        raise ValueError(
            f"{covariates.describe(last - 1)} is constant. The model has an intercept, so drop it."
        )
    raise ValueError(
        f"{covariates.describe(last - 1)} is a linear combination of the intercept and {', '.join(others)}, "
        "so their coefficients cannot be told apart. Drop one of them."
    )
