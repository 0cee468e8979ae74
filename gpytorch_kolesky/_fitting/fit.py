"""`fit`: maximum likelihood for any exact or latent GP, with standard errors."""

import contextlib
import math
from collections.abc import Iterator
from typing import Any

import torch
from gpytorch.models import ExactGP, IndependentModelList

from .._errors import warn
from .._progress import progress_bar
from .objective.base import Evaluation, Objective
from .objective.gaussian import GaussianObjective
from .objective.latent import LatentObjective
from .objective.marginal import Forward, is_gaussian, require_data
from .parameters import Snapshot, in_double_precision
from .scoring import FisherScoring
from .start import choose_start
from .summary import Fit, Summary, joined
from .weights import train_weights

# Distances from the maximum, in standard errors: at convergence, and where a finer method takes over.
_CONVERGED, _NEAR = 0.02, 1.0
# From the exact maximum, where the Vecchia approximation's stands: a 95% interval still covers 94.3%.
_CLOSE = 0.25


def fit(model: Any, *, reml: bool = False) -> Fit:
    """Fit a model's parameters by maximum likelihood, in place, and give their standard errors.

    The search starts from the data and steps by Fisher scoring, so its result does not depend on the units
    of the inputs, the targets or a covariate. It honours priors, constraints and frozen parameters. An
    `AccuracyWarning` says if it did not converge, if a parameter ends on a bound, or if the data cannot tell
    two apart. The model is left in eval mode; after an error or Ctrl-C, at the best point so far.

    Args:
        model: a `GP`, or any `ExactGP` or `LatentGP` with its training data, wrapped or not; or a list of
            independent ones, such as BoTorch's `ModelListGP`.
        reml: whether to maximize the restricted likelihood, which allows for the degrees of freedom that the
            mean's linear coefficients take. For Gaussian data only.

    Returns:
        A result that prints as a table. It has `converged`; the `log_likelihood` of all targets; and
        `estimates` and `standard_errors`, which are dicts of tensors in the data's units.
    """
    if not isinstance(reml, bool):
        raise TypeError(f"reml must be True or False, but got {reml!r}.")
    if isinstance(model, IndependentModelList):
        result = joined([fit(each, reml=reml) for each in model.models])
        model.eval()
        return result
    require_data(model, "fit")
    if reml and not is_gaussian(model):
        raise ValueError("reml=True is for Gaussian data only. Fit this model without it.")
    with _training(model):
        result, doubts = _fitted(model, reml)
    for doubt in doubts:
        warn(doubt)
    return result


@contextlib.contextmanager
def _training(model: ExactGP) -> Iterator[None]:
    was_training = model.training
    model.train()
    for module in model.modules():
        if isinstance(module, torch.nn.modules.dropout._DropoutNd):  # a search needs a loss that repeats
            module.eval()
    try:
        with torch.inference_mode(False), torch.enable_grad(), in_double_precision(model):
            yield
    except BaseException:
        model.train(was_training)
        raise
    model.eval()


@torch.inference_mode(False)
@torch.enable_grad()
def started(model: ExactGP, *, reml: bool = False, overrules: bool = True) -> Objective:
    """The model's objective, with its parameters at a start as `choose_start` finds it."""
    forward = Forward(model)
    objective = GaussianObjective(forward, reml) if is_gaussian(model) else LatentObjective(forward)
    choose_start(objective, overrules)
    return objective


def _fitted(model: ExactGP, reml: bool) -> tuple[Fit, list[str]]:
    best = Snapshot(model)

    def on_step(evaluation: Evaluation) -> None:
        nonlocal best
        best = evaluation.state
        bar.set_postfix_str(f"log likelihood {evaluation.log_likelihood:.2f}", refresh=False)
        bar.update()

    try:
        with progress_bar(None, "Fitting", " steps") as bar:
            objective = started(model, reml=reml)
            scoring, has_settled = FisherScoring(objective, on_step), not objective.weights
            for is_last in objective.stages():
                if objective.weights and is_last:
                    scoring.run(_NEAR)
                    has_settled = train_weights(objective, on_step)
                distance = scoring.run(_CONVERGED if is_last else _NEAR * objective.thinning**0.5, is_last)
            # With no tolerance to meet, a run only measures the distance.
            if objective.refine() and scoring.run(math.inf, True) > _CLOSE and not objective.weights:
                objective.is_refined = True
                distance = scoring.resume(_CONVERGED)
            information = objective.conclude(scoring.now, scoring.information)
    except BaseException:
        best.restore()
        raise
    log_likelihood, converged = scoring.now.log_likelihood, distance <= _CONVERGED and has_settled
    summary = Summary(objective, scoring.powers, information, converged)
    if distance > _CONVERGED:
        summary.doubts.insert(
            0,
            f"The fit did not converge: the maximum may be {distance:.2g} standard errors away. Call "
            "`fit` again to go on. If that does not help, the covariance may be nearly singular: set a floor "
            "for the noise, or use a rougher kernel.",
        )
    elif not has_settled:
        summary.doubts.insert(
            0,
            "The fit did not converge: the likelihood still rises with the weights. Call `fit` again to go "
            "on, but check on held-out data, since so many weights can overfit.",
        )
    kind, verdict = "Restricted log" if reml else "Log", "converged" if converged else "NOT converged"
    title = (
        f"{kind} likelihood {log_likelihood:.2f} of {objective.size:,} targets; {verdict} after "
        f"{objective.passes} passes."
    )
    if (shortfall := float(f"{objective.shortfall:.1g}")) > 1:
        title += f"\nThat is the Vecchia approximation's; the exact GP's is roughly {shortfall:,.0f} higher."
    return summary.fit(log_likelihood, title), summary.doubts
