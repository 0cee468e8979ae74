"""An order for triangular solves that stays in the cache.

Any order that puts parents first gives the same result. The maximin order leaps across the domain at every
step; this one walks through storage, and steps aside only for parents that are not yet done.
"""

import numpy as np
from numpy import ndarray

from .._compiled.jit import compiled
from .pattern import Pattern


def local_schedule(pattern: Pattern) -> ndarray:
    """(supernodes,): a topological order, parents first, by depth-first search in the order of storage."""
    count = len(pattern.widths)
    schedule, owners = np.empty(count, np.int64), np.repeat(np.arange(count, dtype=np.int32), pattern.widths)
    _depth_first(
        pattern,
        owners,
        pattern.parent_start.copy(),
        np.zeros(count, bool),
        np.empty(count, np.int64),
        schedule,
    )
    return schedule


@compiled
def _depth_first(
    pattern: Pattern, owners: ndarray, cursors: ndarray, is_seen: ndarray, stack: ndarray, schedule: ndarray
) -> None:
    done = 0
    for root in range(len(schedule)):
        if is_seen[root]:
            continue
        stack[0], is_seen[root], depth = root, True, 1
        while depth:
            supernode = stack[depth - 1]
            cursor, stop = cursors[supernode], pattern.parent_start[supernode + 1]
            while cursor < stop and is_seen[owners[pattern.parents[cursor]]]:
                cursor += 1
            cursors[supernode] = cursor
            if cursor < stop:
                stack[depth] = owners[pattern.parents[cursor]]
                is_seen[stack[depth]] = True
                depth += 1
            else:
                schedule[done] = supernode
                done, depth = done + 1, depth - 1
