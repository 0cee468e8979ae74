"""The entries of interleaved blocks, and their gradient, for a sum of radial terms aᵢ aⱼ g(|zᵢ − zⱼ|²/2).

A *panel* holds the blocks' rows: `panel[feature, i·LANES + lane]` belongs to row i of the block in that lane.
Every profile has g(0) = 1, so only the entries below the diagonal need it.
"""

from numpy import ndarray

from ...._compiled.jit import inner
from ...._compiled.lanes import LANES, add_to, load, spread, sqrt, store
from ...._kernels.radial import CLOSED_FORM, SOFTENING
from ..program import GAUSSIAN, Program, TermPlan
from ..terms.profile import evaluate_at_argument
from ..terms.work import Row, Work, plan_of


@inner
def _row_of(features: ndarray, i: int) -> Row:
    """Row i's entries below the diagonal, as columns of `Work`, which holds the packed triangle."""
    start = i * (i - 1) // 2 * LANES
    return Row(features, 0, start, start + i * LANES)  # ν and α are the same in every row of the features


@inner
def _evaluate(
    program: Program, number: int, term: TermPlan, row: Row, for_gradient: bool, panel: ndarray, work: Work
) -> None:
    """Fills the row's part of the basis with g; for a gradient also with g′, and `by_shape`."""
    own = row.stop - row.start
    for j in range(0, own, LANES):
        squared = spread(SOFTENING)
        for axis in range(term.point, term.weights):
            difference = load(panel, axis, own) - load(panel, axis, j)
            squared += difference * difference
        store(
            work.argument, 0, row.start + j, 0.5 * squared if term.rough_from == GAUSSIAN else sqrt(squared)
        )
    evaluate_at_argument(program, number, term, row, for_gradient, work)


@inner
def fill_blocks(
    program: Program,
    features: ndarray,
    panel: ndarray,
    size: int,
    for_gradient: bool,
    work: Work,
    out: ndarray,
) -> None:
    """The lower triangles of the blocks, with their diagonals. `work` keeps the last term's profile."""
    for number in range(len(program.terms)):
        term = plan_of(program, number)
        for i in range(size):
            row, own = _row_of(features, i), i * LANES
            _evaluate(program, number, term, row, for_gradient, panel, work)
            weight = load(panel, term.weights, own)
            for j in range(0, own, LANES):
                value = weight * load(panel, term.weights, j) * load(work.basis, 0, row.start + j)
                store(out, i, j, value + load(out, i, j) if number else value)
            store(out, i, own, weight * weight + load(out, i, own) if number else weight * weight)


@inner
def pull_back_blocks(
    program: Program,
    features: ndarray,
    panel: ndarray,
    size: int,
    vectors: ndarray,
    pair: tuple[int, int],
    work: Work,
    panel_grad: ndarray,
) -> None:
    """Add the gradient of uᵀΘw by the panel, for the blocks Θ and the `pair` of vectors u and w.

    It must follow `fill_blocks` for a gradient, whose last profile it uses again.
    """
    last = len(program.terms) - 1
    for number in range(last, -1, -1):
        term = plan_of(program, number)
        for i in range(size):
            row = _row_of(features, i)
            if number < last:
                _evaluate(program, number, term, row, number < last, panel, work)
            _pull_back_row(term, row, panel, vectors, pair, work, panel_grad)


@inner
def _pull_back_row(
    term: TermPlan,
    row: Row,
    panel: ndarray,
    vectors: ndarray,
    pair: tuple[int, int],
    work: Work,
    grad: ndarray,
) -> None:
    own = row.stop - row.start
    u, w, weight = load(vectors, pair[0], own), load(vectors, pair[1], own), load(panel, term.weights, own)
    by_weight, by_shape = 2.0 * u * w * weight, spread(0.0)
    for j in range(0, own, LANES):
        by_entry, other = (
            u * load(vectors, pair[1], j) + w * load(vectors, pair[0], j),
            load(panel, term.weights, j),
        )
        by_weights = by_entry * load(work.basis, 0, row.start + j)
        by_weight += by_weights * other
        add_to(grad, term.weights, j, by_weights * weight)
        by_profile = by_entry * weight * other
        store(work.basis_grad, 0, j, by_profile * load(work.basis, 1, row.start + j))  # by |zᵢ − zⱼ|²/2
        if term.family != CLOSED_FORM:
            by_shape += by_profile * load(work.by_shape, 0, row.start + j)
    add_to(grad, term.weights, own, by_weight)
    if term.family != CLOSED_FORM:
        add_to(grad, term.point - 1, own, by_shape)
    for axis in range(term.point, term.weights):
        place, by_place = load(panel, axis, own), spread(0.0)
        for j in range(0, own, LANES):
            share = load(work.basis_grad, 0, j) * (load(panel, axis, j) - place)
            by_place -= share
            add_to(grad, axis, j, share)
        add_to(grad, axis, own, by_place)
