"""From rows at points to a plan: the order and the pattern of their factor."""

import functools
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy import ndarray

from .._compiled.threads import offsets
from .maximin import order_in_stages
from .options import Neighbors, Radius, Sparsity
from .pattern import Pattern, pack, ranges, require_fit, spread_over_rows
from .radius import radius_pattern, refuse_if_dense
from .schedule import local_schedule
from .tree import Tree, build_tree, nearest, ranks_in


@dataclass(frozen=True, eq=False)
class Plan:
    """The order and pattern of a factor. Pass it as `sparsity=` to reuse them with new hyperparameters.

    Rows are stored in slots, with near points near in memory. The order of elimination is separate.
    """

    pattern: Pattern
    rows: ndarray  # the caller's row in each slot
    sequence: ndarray  # the supernodes, from coarse to fine
    made_for: ndarray | None = None  # the points, where a user may bring the plan to others

    def __reduce__(self) -> tuple[Any, ...]:
        """A pickle holds a dict of plain arrays, which `Plan.of` takes back."""
        return dict, (
            {
                **self.pattern._asdict(),
                "rows": self.rows,
                "sequence": self.sequence,
                "made_for": self.made_for,
            },
        )

    @classmethod
    def of(cls, stored: Any) -> "Plan":
        """A plan, from itself or from the dict that its pickle holds."""
        if isinstance(stored, Plan):
            return stored
        try:
            pattern = Pattern(*(stored[name] for name in Pattern._fields))
            return cls(pattern, stored["rows"], stored["sequence"], stored["made_for"])
        except (KeyError, TypeError, IndexError) as error:
            raise TypeError(
                "sparsity must be Radius(rho), Neighbors(count), a factor's plan or None, but got "
                f"{stored!r}."
            ) from error

    def __deepcopy__(self, memo: dict[int, Any]) -> "Plan":
        return self

    def __len__(self) -> int:
        return len(self.rows)

    def __repr__(self) -> str:
        return f"Plan(rows={len(self)}, entries={self.pattern.nnz})"

    @functools.cached_property
    def slots(self) -> ndarray:
        """(rows,): the slot of each of the caller's rows."""
        return inverse_permutation(self.rows)

    @functools.cached_property
    def order(self) -> ndarray:
        """(rows,): the caller's rows in the order of elimination, from coarse to fine."""
        return self.rows[ranges(self.pattern.first[self.sequence], self.pattern.widths[self.sequence])]

    @functools.cached_property
    def schedule(self) -> ndarray:
        """The supernodes in the order in which triangular solves take them."""
        return local_schedule(self.pattern)

    @functools.cached_property
    def diagonal(self) -> ndarray:
        """Where each slot's diagonal entry is among the values."""
        return self.pattern.column_ends() - 1

    def over_rows(self, point_of_row: ndarray) -> "Plan":
        """From a plan of points to one of rows at those points. A point's rows keep their order."""
        slot_of_row = self.slots[point_of_row]
        row_start = offsets(np.bincount(slot_of_row, minlength=len(self)))
        rows = np.argsort(slot_of_row, kind="stable")
        return Plan(spread_over_rows(self.pattern, row_start), rows, self.sequence)


class Layout(NamedTuple):
    """What a plan needs to know of the rows."""

    points: ndarray  # (n, d), in the metric that neighbours follow
    is_value: ndarray  # (n,) False for derivatives
    capacity: int  # how many independent rows one point can have

    def take(self, rows: ndarray) -> "Layout":
        return Layout(self.points[rows], self.is_value[rows], self.capacity)


def inverse_permutation(permutation: ndarray) -> ndarray:
    inverse = np.empty(len(permutation), np.int64)
    inverse[permutation] = np.arange(len(permutation))
    return inverse


def distinct_rows(array: ndarray, capacity: int | None = None) -> tuple[ndarray, ndarray]:
    """Group equal rows, at most `capacity` to a group: one row of each group, and each row's group."""
    order = np.argsort(array[:, 0])
    if (np.diff(array[order, 0]) == 0).any():
        order = np.lexsort(array.T[::-1])
    ordered = array[order]
    is_new = np.concatenate([[True], (ordered[1:] != ordered[:-1]).any(1)])
    if capacity is not None:
        place = np.arange(len(order))
        is_new = (place - np.maximum.accumulate(place * is_new)) % capacity == 0
    group = np.empty(len(order), np.int64)
    group[order] = np.cumsum(is_new) - 1
    return order[is_new], group


def plan_rows(layout: Layout, sparsity: Sparsity) -> Plan:
    """The maximin order and the pattern for rows that lie as the layout says.

    Rows at one point stay together, its value first. Repeats count as points of their own.
    """
    last = isinstance(sparsity, Radius) and sparsity.derivatives == "last"
    keys = np.column_stack([layout.points, layout.is_value]) if last else layout.points
    examples, point_of_row = distinct_rows(keys, layout.capacity)
    has_value = np.bincount(point_of_row, layout.is_value) > 0
    stages = ~has_value  # values screen derivatives, so points without one come after
    points = plan_points(
        layout.points[examples], stages.astype(np.int64), sparsity, finest_stage=1 if last else None
    )
    values_first = np.argsort(~layout.is_value, kind="stable")
    plan = points.over_rows(point_of_row[values_first])
    return Plan(plan.pattern, values_first[plan.rows], plan.sequence)


def plan_points(
    points: ndarray, stages: ndarray, sparsity: Sparsity, *, finest_stage: int | None = None
) -> Plan:
    """The maximin order and the pattern for one row at each of the points, (n, d).

    Points of a lower stage come first. Those of `finest_stage` all take the least lengthscale before them.
    """
    tree = build_tree(points)
    stages = stages[tree.source]
    if isinstance(sparsity, Neighbors):
        count = max(1, min(sparsity.count, len(points) - 1))
        require_fit(len(points) * count, count)
        ranks, _ = order_in_stages(tree, stages, 1)
        return Plan(neighbor_pattern(tree, ranks, count), tree.source, inverse_permutation(ranks))
    refuse_if_dense(tree, sparsity)
    ranks, lengthscales = order_in_stages(tree, stages, sparsity.k)
    if finest_stage is not None and (stages < finest_stage).any():
        lengthscales[stages == finest_stage] = lengthscales[stages < finest_stage].min()
    pattern, members, supernode_ranks = radius_pattern(tree, ranks, lengthscales, stages, sparsity)
    return Plan(pattern, tree.source[members], np.argsort(supernode_ranks))


def neighbor_pattern(tree: Tree, ranks: ndarray, count: int) -> Pattern:
    """The pattern in which each point's parents are its `count` nearest points of a lower rank."""
    found, _ = nearest(tree, tree.points, count, ranks=ranks_in(tree, ranks), before=ranks)
    return pack(np.arange(len(ranks) + 1), np.minimum(ranks, count), found[found >= 0])
