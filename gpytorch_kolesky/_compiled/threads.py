"""Running a compiled loop on as many threads as torch uses.

Python's threads, not numba's: they survive a fork, compile nothing, and stop between chunks on Ctrl-C.
"""

import functools
import os
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from typing import TypeVar

import numpy as np
import torch

State = TypeVar("State")

# Costs are rough nanoseconds.
_WORTH_A_THREAD = 2e5
_CHUNK = 2e7


@functools.cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(max(os.cpu_count() or 1, 8), thread_name_prefix="kolesky")


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.cache_clear)


def in_parallel(
    task: Callable[[int, int, State], object], costs: np.ndarray, new_state: Callable[[], State]
) -> list[State]:
    """Call `task(start, stop, state)` on chunks that cover all items, and return each thread's state.

    `costs[i]` is the cost of the items before item i, so it has one entry more than there are items.
    Chunks are dealt out in a fixed way, so sums over the states repeat exactly.
    """
    whole = float(costs[-1] - costs[0])
    threads = int(max(1, min(torch.get_num_threads(), whole / _WORTH_A_THREAD)))
    chunks = threads * int(whole / threads / _CHUNK + 1)
    if chunks == 1 and len(costs) > 1:  # small problems make many such calls
        task(0, len(costs) - 1, state := new_state())
        return [state]
    targets = np.linspace(costs[0], costs[-1], chunks + 1).astype(costs.dtype)
    edges = [0, *np.searchsorted(costs, targets[1:-1]).tolist(), len(costs) - 1]
    stopped = threading.Event()

    def work(thread: int) -> State:
        state = new_state()
        for chunk in range(thread, chunks, threads):
            if edges[chunk] < edges[chunk + 1] and not stopped.is_set():
                task(edges[chunk], edges[chunk + 1], state)
        return state

    others = [_pool().submit(work, thread) for thread in range(1, threads)]
    try:
        return [work(0), *(other.result() for other in others)]
    finally:
        stopped.set()
        wait(others)


def equal_costs(count: int, each: float) -> np.ndarray:
    """The `costs` that `in_parallel` takes, for `count` items that cost `each` nanoseconds."""
    return np.arange(count + 1) * float(each)


def offsets(counts: np.ndarray) -> np.ndarray:
    """Running totals that start at zero."""
    return np.concatenate([[0], np.cumsum(counts, dtype=np.result_type(counts, np.int64))])
