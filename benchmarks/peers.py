"""The PDE solver beside finite elements, in time to accuracy. Run: python -m benchmarks.peers [group ...]

Both sides run warm and in turns, from the geometry to the solution, and ours with its error's estimate.
Evaluating the source term is timed for neither.
"""

import argparse
import os
import time
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import torch

from . import elements, equations
from .common import error_of, relative, timed

HEADER = "| Case | Time | Error | Beside | Its time | Its error | Ratio |\n" + "|---" * 7 + "|"
_SPINNING = 0.2  # seconds for which a library's idle threads keep a core busy


def in_turns(*works, turns=3, repeats=3):
    """Each one's best time and its result."""
    results, best = [work() for work in works], np.full(len(works), np.inf)
    for _ in range(turns):
        for number, work in enumerate(works):
            time.sleep(_SPINNING)
            best[number] = min(best[number], timed(work, repeats)[0])
    return list(zip(best, results, strict=True))


def row(name, ours, peer_name, peer, error, **options):
    """`peer` is a pair from `elements`, and `error` takes a function of points."""
    (seconds, solution), (theirs, result) = in_turns(ours, peer[0], **options)
    cells = name, f"{seconds:.3g} s", f"{error(solution):.1e}", peer_name, f"{theirs:.3g} s"
    return f"| {' | '.join(cells)} | {error(peer[1](result)):.1e} | {seconds / theirs:.1f} |"


def _elliptic_error(solution):
    return error_of(solution, equations.elliptic_truth)


def elliptic():
    ours = equations.elliptic(31, 5.5, 0.7, 4.0)
    peer = elements.high_order_elliptic(6, 0.2)
    yield row("31², ν = 11/2, ℓ = 0.7, ρ = 4", ours, "NGSolve, order 6", peer, _elliptic_error, turns=6)
    ours, peer = equations.elliptic(201), elements.quadratic_elliptic(201)
    yield row("201², the paper's options", ours, "scikit-fem, P2", peer, _elliptic_error, repeats=1)
    ours, peer = equations.elliptic(301, None, tolerance=1e-10), elements.high_order_elliptic(8, 0.05)
    yield row("301², the defaults", ours, "NGSolve, order 8", peer, _elliptic_error, turns=1, repeats=1)


def cavity():
    if "KOLESKY_DATA" not in os.environ:
        yield "The cavity is skipped: set KOLESKY_DATA."
        return
    path = Path(os.environ["KOLESKY_DATA"]) / "lid_driven_a8.dat"
    table = torch.tensor(np.loadtxt(path, comments="%", encoding="utf8"))

    def ours():
        flow = equations.cavity(1e-2)
        return lambda x: torch.stack([flow[name](x) for name in "uv"], 1)

    def error(velocity):
        return relative(velocity(table[:, :2]), table[:, 2:4])

    peer = elements.taylor_hood_cavity(3, 0.05)
    yield row("The cavity, against COMSOL", ours, "NGSolve, order 3", peer, error, repeats=1)


def error_against_time():
    def ours(sizes, *options):
        return [(equations.elliptic(size, *options, tolerance=1e-9), lambda own: own) for size in sizes]

    curves = {
        "NGSolve, order 6": [elements.high_order_elliptic(6, maxh) for maxh in (0.4, 0.2, 0.1, 0.05)],
        "scikit-fem, P2": [elements.quadratic_elliptic(size) for size in (31, 51, 101, 201)],
        "Ours, the paper's options": ours((31, 51, 101, 201)),
        "Ours, the defaults": ours((31, 51, 101, 201), None),
        "Ours, ν = 11/2, ℓ = 0.7": ours((21, 31, 41, 51), 5.5, 0.7),
    }
    plt.figure(layout="constrained")
    for label, cases in curves.items():
        runs = [(*in_turns(solve, turns=1, repeats=2)[0], read) for solve, read in cases]
        plt.loglog(*np.array([(t, _elliptic_error(read(own))) for t, own, read in runs]).T, "o-", label=label)
    plt.gca().set(xlabel="seconds", ylabel="RMS error", title="−Δu + u³ = f")
    plt.legend()
    Path("output").mkdir(exist_ok=True)
    plt.savefig("output/error_against_time.png")
    yield "Saved output/error_against_time.png"


GROUPS = {group.__name__: group for group in (elliptic, cavity, error_against_time)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("groups", nargs="*", help=f"of {', '.join(GROUPS)}")
    torch.set_default_dtype(torch.float64)
    warnings.simplefilter("ignore")  # the coarsest grids are not resolved
    print(HEADER)
    for name in parser.parse_args().groups or GROUPS:
        for line in GROUPS[name]():
            print(line, flush=True)
