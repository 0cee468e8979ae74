"""The values and gradients of every acquisition function of BoTorch, on a model wrapped and not.

Names on the command line choose some of them.
"""

import importlib
import inspect
import pkgutil
import sys
import traceback
import warnings

import torch
from botorch import acquisition, models
from botorch.acquisition.multi_objective.utils import compute_sample_box_decomposition
from botorch.acquisition.objective import GenericMCObjective
from botorch.utils.multi_objective.box_decompositions import FastNondominatedPartitioning
from gpytorch.models import exact_prediction_strategies
from gpytorch.utils.memoize import add_to_cache

import gpytorch_kolesky as gk
from benchmarks.common import scaled

N = 16
# They take no model with a kernel of the user's choice, or only combine other acquisition functions.
NOT_COMPARED = {
    "AnalyticExpectedUtilityOfBestOption",
    "qBayesianActiveLearningByDisagreement",
    "FixedFeatureAcquisitionFunction",
    "MultiOutputAcquisitionFunctionWrapper",
    "PenalizedAcquisitionFunction",
    "PriorGuidedAcquisitionFunction",
    "ProjectedAcquisitionFunction",
    "ProximalAcquisitionFunction",
}
# Whether the noise is known, for those that take only one kind of likelihood.
ONLY_WITH = {
    "NoisyExpectedImprovement": [True],
    "LogNoisyExpectedImprovement": [True],
    "qLowerBoundMultiObjectiveJointEntropySearch": [False],
}
# GPyTorch detaches a part of their gradient, so differences of its values are the reference.
DETACHED = {"qMultiStepLookahead", "qNegIntegratedPosteriorVariance"}


def keep_fantasy_means(strategy, name, value):
    """GPyTorch files a fantasy's mean under a key that it never reads, and so loses `noise=` there."""
    return add_to_cache(strategy, name, value, *["ignore"] * (name == "mean_cache"))


def unwrapped(kernel):
    return kernel


def descendants(kind):
    return {kind}.union(*map(descendants, kind.__subclasses__()))


def every_function():
    for module in pkgutil.walk_packages(acquisition.__path__, "botorch.acquisition."):
        importlib.import_module(module.name)
    kinds = {kind.__name__: kind for kind in descendants(acquisition.AcquisitionFunction)}
    return [
        kind
        for name, kind in sorted(kinds.items())
        if not inspect.isabstract(kind) and name not in NOT_COMPARED
    ]


def model_for(kind, wrap, is_noise_known):
    name, x = kind.__name__, torch.rand(N, 2)
    has_two = "multi_objective" in kind.__module__ or any(
        word in name for word in ("Constrained", "Feasibility", "MultiOutput")
    )
    y = (4 * x @ torch.rand(2, 1 + has_two)).sin() + 0.1 * torch.randn(N, 1 + has_two)

    def of(targets):
        kernel = scaled(batch_shape=torch.Size([2] * (targets.shape[1] - 1)))
        noise = torch.full_like(targets, 0.02) if is_noise_known else None
        return models.SingleTaskGP(x, targets, noise, covar_module=wrap(kernel))

    is_list = "HypervolumeKnowledgeGradient" in name
    return (models.ModelListGP(*map(of, y.split(1, 1))) if is_list else of(y)).eval(), x, y


def values_and_gradients(kind, wrap, is_noise_known):
    torch.manual_seed(0)
    model, x, y = model_for(kind, wrap, is_noise_known)
    fronts, corner = 1 + torch.rand(3, 1, 2), torch.full((2,), -2.0)
    is_analytic = "analytic" in kind.__module__
    known = {
        **dict.fromkeys(["model", "pref_model"], model),
        **dict.fromkeys(["X_baseline", "X_observed"], x[:6]),
        **dict.fromkeys(["candidate_set", "mc_points"], torch.rand(20, 2)),
        "best_f": 0.5,
        "beta": 2.0,
        "batch_sizes": [1],
        "constraints": {1: (None, 0.5)} if is_analytic else [lambda samples: samples[..., 1] - 0.5],
        "hypercell_bounds": compute_sample_box_decomposition(fronts),
        "objective": GenericMCObjective(lambda samples, X=None: samples[..., 0]),
        "objective_index": 0,
        "optimal_inputs": torch.rand(3, 2),
        "optimal_outputs": 1.2 + torch.rand(3, 1) / 5,
        "pareto_fronts": fronts,
        "pareto_sets": torch.rand(3, 1, 2),
        "partitioning": FastNondominatedPartitioning(corner, y[:4].expand(4, 2) - 1),
        "ref_point": corner if "Knowledge" in kind.__name__ else corner.tolist(),
        "target_fidelities": {1: 1.0},
        "weights": torch.ones(1),
    }
    parameters = inspect.signature(kind).parameters
    arguments = {
        name: known[name] for name, p in parameters.items() if name in known and p.default is p.empty
    }
    small = {"num_fantasies": [2] if "batch_sizes" in parameters else 2, "num_pareto": 2}
    arguments |= {name: value for name, value in small.items() if name in parameters}
    if "Feasibility" in kind.__name__ and "objective" in parameters:
        arguments["objective"] = known["objective"]
    function = kind(**arguments)
    count = 2 if "Pairwise" in kind.__name__ or "BestOption" in kind.__name__ else 1
    count = (
        function.get_augmented_q_batch_size(1) if hasattr(function, "get_augmented_q_batch_size") else count
    )
    points = torch.rand(3, count, 2, generator=torch.Generator().manual_seed(1)).requires_grad_()
    values, direction = function(points), torch.linspace(-1, 2, points.numel()).reshape(points.shape)
    if kind.__name__ in DETACHED and wrap is unwrapped:
        return values, (function(points + 1e-6 * direction) - function(points - 1e-6 * direction)) / 2e-6
    return values, (torch.autograd.grad(values.sum(), points)[0] * direction).sum((1, 2))


if __name__ == "__main__":
    torch.set_default_dtype(torch.float64)
    warnings.simplefilter("ignore")
    failed, kinds = [], [kind for kind in every_function() if kind.__name__ in sys.argv or not sys.argv[1:]]
    for kind in kinds:
        is_joint = "JointEntropy" in kind.__name__  # these condition on optima with a noise of their own
        exact_prediction_strategies.add_to_cache = keep_fantasy_means if is_joint else add_to_cache
        for is_noise_known in ONLY_WITH.get(kind.__name__, [True, False]):
            for wrapper in (gk.PreconditionedKernel, gk.VecchiaKernel):
                try:
                    ours, stock = (
                        values_and_gradients(kind, w, is_noise_known) for w in (wrapper, unwrapped)
                    )
                    torch.testing.assert_close(ours, stock, rtol=1e-4, atol=1e-6)
                except Exception:
                    failed.append(
                        f"{kind.__name__}, {wrapper.__name__}, {is_noise_known=}: {traceback.format_exc(-2)}"
                    )
    print(f"{len(kinds)} compared")
    sys.exit("\n".join(failed) or 0)
