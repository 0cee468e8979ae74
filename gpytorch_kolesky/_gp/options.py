"""GPyTorch's global settings, as far as a user has set them on purpose.

Its defaults stop CG long before it converges, so a setting that has its default value counts as unset.
"""

from typing import Any

from gpytorch import settings

_TRAINING_DEFAULT, _EVALUATION_DEFAULT = 1, 0.01


def _unless_default(setting: Any, default: Any, ours: Any) -> Any:
    return ours if setting.value() == default else setting.value()


def cg_tolerance(ours: float) -> float:
    value = settings.cg_tolerance.value()
    return ours if value in (_TRAINING_DEFAULT, _EVALUATION_DEFAULT) else value


def probe_count() -> int:
    return _unless_default(settings.num_trace_samples, 10, 15)


def preconditioner_rank(rank: int | None, rows: int) -> int | None:
    """None for no preconditioner at all."""
    if settings.max_preconditioner_size.value() == 0 or rows < _unless_default(
        settings.min_preconditioning_size, 2000, 0
    ):
        return None
    return _unless_default(settings.max_preconditioner_size, 15, 100) if rank is None else rank


def is_turned_off(flag: Any) -> bool:
    """By a `with` block. BoTorch only changes the flags' defaults."""
    return flag.off() and not flag.is_default()


def wants_dense(rows: int) -> bool:
    return rows <= settings.max_cholesky_size.value() or is_turned_off(settings.fast_computations.solves)
