"""Speed and memory beside peers: one table and its plots. Run: python -m benchmarks.run [group ...]"""

import argparse
import json
import subprocess
import sys
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt

OUTPUT = Path("output")
HEADER = (
    "| Case | Time | Peak memory | Error | Beside | Its time | Its memory | Its error | Ratio |\n"
    + "|---" * 9
    + "|"
)


def measure(case, **options):
    command = [sys.executable, "-m", "benchmarks.cases", case, json.dumps(options)]
    return json.loads(
        subprocess.run(
            command, check=True, stdout=subprocess.PIPE, text=True, timeout=1800
        ).stdout.splitlines()[-1]
    )


def row(name, ours, peer_name="", peer=None):
    def cells(result):
        formats = {"seconds": "{:.3g} s", "memory": "{:.2f} GB", "error": "{:.1e}"}
        return [text.format(result[key]) if key in (result or {}) else "" for key, text in formats.items()]

    ratio = f"{ours['seconds'] / peer['seconds']:.3g}" if peer else ""
    return f"| {' | '.join([name, *cells(ours), peer_name, *cells(peer), ratio])} |"


def elliptic():
    ours = measure("elliptic", size=201)
    yield row("Elliptic, 201²", ours)
    yield row("Elliptic, 401²", measure("elliptic", size=401), "201²", ours)


def vecchia():
    ours, peer = measure("vecchia", n=10**5), measure("gpboost", n=10**5)
    first = [{"seconds": result["first"]} for result in (ours, peer)]
    yield row("Vecchia, 10⁵ points: first value, with set-up", first[0], "GPBoost", first[1])
    yield row(
        f"Vecchia, 10⁵: value and gradient (loss {ours['loss']:.4f})",
        ours,
        f"GPBoost, value only (loss {peer['loss']:.4f})",
        peer,
    )
    large = measure("vecchia", n=10**6)
    yield row("Vecchia, 10⁶: value and gradient", large, "10⁵", ours)
    gradients = [measure("vecchia", n=n, gradients=True) for n in (10**4, 10**5)]
    yield row("Vecchia, 10⁵ points with gradients", gradients[1], "10⁴", gradients[0])
    products = [measure("vecchia_product", n=n) for n in (10**5, 10**6)]
    yield row("Vecchia, Matérn × 12 tasks, 10⁶: value and gradient", products[1], "10⁵", products[0])
    firsts = [{"seconds": result["first"]} for result in products]
    yield row("Its first value, with the search for neighbours", firsts[1], "10⁵", firsts[0])
    plt.figure()
    plt.loglog([1e5, 1e6], [ours["seconds"], large["seconds"]], "o-", label="value and gradient")
    plt.loglog(
        [1e4, 1e5],
        [result["seconds"] for result in gradients],
        "o-",
        label="the same, on data with gradients",
    )
    plt.loglog([1e5], [peer["seconds"]], "s", label="GPBoost, value only")
    plt.gca().set(xlabel="points", ylabel="seconds", title="A step of the Vecchia likelihood")
    plt.legend()
    plt.savefig(OUTPUT / "vecchia.png")


def ranks():
    times = measure("two_ranks", n=10**5)
    name = (
        f"Vecchia, 10⁵: CPU time of a step on each of two ranks (ratio {times['second']:.2f} in the second)"
    )
    yield row(name, {"seconds": times["seconds"]}, "one process", {"seconds": times["alone"]})


def exact():
    ours, stock = (measure("exact_step", wrapped=wrapped) for wrapped in (True, False))
    yield row("Exact GP, 6,000 points: a step and 200 predictions", ours, "stock GPyTorch", stock)
    yield row("Exact posterior mean, 40,000 points", measure("exact_mean", n=40_000))


def factor():
    for kind in ("radius", "neighbors"):
        small, large = (measure("order_and_pattern", n=n, kind=kind) for n in (10**5, 10**6))
        yield row(f"Order and {kind} pattern, 10⁶ points", large, "10⁵", small)
    product = measure("precision_product")
    yield row(
        f"UUᵀv, {product['entries'] / 1e6:.1f} million entries",
        product,
        "reading them once",
        {"seconds": product["read"]},
    )
    threads = measure("two_threads")
    plain = {"seconds": threads["seconds"] * threads["speed-up"] / threads["plain"]}
    yield row(
        f"That factor on two threads ({threads['speed-up']:.2f}× one)",
        threads,
        f"at a plain loop's {threads['plain']:.2f}×",
        plain,
    )


def start():
    solve, bare = ({"seconds": measure("new_process", what=what)["seconds"]} for what in ("solve", "import"))
    yield row("A small solve in a new process", solve, "`import gpytorch`", bare)
    with tempfile.TemporaryDirectory() as cache:
        cold = {"seconds": measure("new_process", what="solve", cache=cache)["seconds"]}
    yield row("The same the first time, compiling", cold)


def beyond():
    yield row(
        "Burgers, 50 steps, 40,000 points",
        measure("burgers", size=40_000),
        "4,000",
        measure("burgers", size=4000),
    )
    adjoint = measure("adjoint")
    yield row("Backward pass, 101²", adjoint, "the solve", {"seconds": adjoint["forward"]})


if __name__ == "__main__":
    OUTPUT.mkdir(exist_ok=True)
    groups = {group.__name__: group for group in (elliptic, vecchia, ranks, exact, factor, start, beyond)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("group", nargs="*", help=f"any of {', '.join(groups)}; all by default")
    chosen = parser.parse_args().group or list(groups)
    if unknown := set(chosen) - set(groups):
        parser.error(f"no group {', '.join(unknown)}; choose from {', '.join(groups)}")
    lines = [HEADER]
    print(HEADER)
    for name in chosen:
        for line in groups[name]():
            print(line, flush=True)
            lines.append(line)
    (OUTPUT / "benchmarks.md").write_text("\n".join(lines) + "\n", encoding="utf8")
