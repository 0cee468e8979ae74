"""GPyTorch's global settings, as far as a user has set them on purpose.

Its defaults stop CG long before it converges, so a setting that has its default value counts as unset.
"""

from typing import Any

from gpytorch import settings

from .._regression.exact import ExactOptions

# GPyTorch's defaults. Its tolerance is one in training and another in evaluation.
_CG_TOLERANCES, _TRACE_SAMPLES, _PRECONDITIONER_SIZE, _PRECONDITIONING_SIZE = (1, 0.01), 10, 15, 2000
_CHOLESKY_SIZE, _CG_ITERATIONS = 800, 1000


def exact_options(rows: int, rank: int | None) -> ExactOptions:
    """How to solve a system of this many rows, from the wrapper's `rank` and the settings in force."""
    ours, tolerance = ExactOptions(), settings.cg_tolerance.value()
    is_rank_free = rank is None and settings.max_preconditioner_size.value() == _PRECONDITIONER_SIZE
    if rank is None:
        rank = _unless_default(settings.max_preconditioner_size, _PRECONDITIONER_SIZE, ours.rank)
    fewest = _unless_default(settings.min_preconditioning_size, _PRECONDITIONING_SIZE, 0)
    probes = _unless_default(settings.num_trace_samples, _TRACE_SAMPLES, ours.probes)
    return ExactOptions(
        is_dense=wants_dense(rows),
        rank=None if settings.max_preconditioner_size.value() == 0 or rows < fewest else rank,
        solve_tolerance=ours.solve_tolerance if tolerance in _CG_TOLERANCES else tolerance,
        quadratic_tolerance=ours.quadratic_tolerance if tolerance in _CG_TOLERANCES else tolerance,
        max_iterations=settings.max_cg_iterations.value(),
        probes=probes if probes > 0 else ours.probes,  # no estimate can be made from none
        may_factor=not _asks_for_cg(),
        may_raise_rank=is_rank_free and settings.max_cg_iterations.value() >= _CG_ITERATIONS,
    )


def _asks_for_cg() -> bool:
    """Whether the user has tuned CG, and so means it to run. More iterations only answer its warning."""
    return (
        settings.max_cholesky_size.value() < _CHOLESKY_SIZE
        or settings.max_cg_iterations.value() < _CG_ITERATIONS
        or settings.cg_tolerance.value() not in _CG_TOLERANCES
        or settings.num_trace_samples.value() != _TRACE_SAMPLES
        or settings.max_preconditioner_size.value() != _PRECONDITIONER_SIZE
        or settings.min_preconditioning_size.value() != _PRECONDITIONING_SIZE
    )


def _unless_default(setting: Any, default: Any, ours: Any) -> Any:
    return ours if setting.value() == default else setting.value()


def is_turned_off(flag: Any) -> bool:
    """Whether a `with` block has turned the flag off. BoTorch only changes the flags' defaults."""
    return flag.off() and not flag.is_default()


def wants_dense(rows: int) -> bool:
    """Whether GPyTorch's settings ask for dense Cholesky on this many rows."""
    return rows <= settings.max_cholesky_size.value() or is_turned_off(settings.fast_computations.solves)
