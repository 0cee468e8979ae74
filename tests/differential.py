"""A wrapped model beside the unwrapped one under dense Cholesky, through a seeded sequence of calls.

`python tests/differential.py FIRST LAST` runs those seeds, and prints each difference and a tally.
"""

import contextlib
import copy
import functools
import math
import pickle
import random
import sys
import traceback
import warnings
from collections import Counter
from unittest import mock

import gpytorch
import torch
from gpytorch import settings
from linear_operator.utils.warnings import PerformanceWarning
from random_models import Recipe

import gpytorch_kolesky as gk

WRAPPERS = {
    "exact": gk.PreconditionedKernel,
    "all neighbors": functools.partial(gk.VecchiaKernel, sparsity=gk.Radius(math.inf, aggregation=1e9)),
}
SETTINGS = {
    "small dense limit": lambda: settings.max_cholesky_size(8),
    "fast variances": settings.fast_pred_var,
    "fast computations off": lambda: settings.fast_computations(False, False, False),
    "eager": lambda: settings.lazily_evaluate_kernels(False),
    "no debug": lambda: settings.debug(False),
}
CALLS = ["train", "step", "predict", "predict", "differentiate", "change", "change", "copy", "fantasize"]
# Drawn apart from the others, so that adding to these leaves each seed's model and first calls as they are.
RARE_SETTINGS = {
    "no probes": lambda: settings.num_trace_samples(0),
    "torch path": lambda: mock.patch("gpytorch_kolesky._factor.covariance.runs_compiled", lambda _: False),
}
LAST_CALLS = ["take_root", "set_active_dims", "fantasize_with_noise", "fill"]
TEST_SIZES = [1, 2, 7, 7, 64, 65]  # the limit of a dense covariance's block
MANY = 513  # variances are then estimated


class NoReference(Exception):
    """Stock GPyTorch cannot do this."""


class Pair:
    def __init__(self, seed):
        self.rng = rng = random.Random(-1 - seed)
        self.wrapper, self.is_single = rng.choice(list(WRAPPERS)), rng.random() < 0.15
        self.settings = [name for name in SETTINGS if rng.random() < (0.5 if "limit" in name else 0.15)]
        torch.set_default_dtype(torch.float64)
        self.theirs, self.ours = Recipe(seed), Recipe(seed, WRAPPERS[self.wrapper])
        self.is_single &= self.ours.can_be_copied
        if self.is_single:
            self.ours.model.float(), self.theirs.model.float().double()
        self.calls = ["train", "predict", *rng.choices(CALLS, k=4), "predict"]
        self.is_masked = rng.random() < 0.1 and self.ours.is_ordinary and self.ours.size > 3
        self.is_masked &= self.ours.noise == "learned"
        self.policy = "mask" if self.is_masked else "ignore"
        if self.is_masked:
            self.calls = [call for call in self.calls if call != "fantasize"]
            for recipe in (self.ours, self.theirs):
                recipe.model.train_targets[..., 1::4] = torch.nan
        rng = random.Random(f"rare {seed}")
        self.settings += [name for name in RARE_SETTINGS if rng.random() < 0.15]
        if not self.is_masked and "fantasize" not in self.calls:
            self.calls += [rng.choice(LAST_CALLS)]

    def __str__(self):
        flags = [self.wrapper, *self.settings, *["float32"] * self.is_single, *["masked"] * self.is_masked]
        return f"{flags} {self.ours.words} {self.calls}"

    def has_our_strategy(self):
        return "kolesky" in type(self.ours.model.prediction_strategy).__module__

    def both(self, compute):
        """`compute(recipe, cast)` for ours, and for the reference, which never keeps a cache."""
        mask = settings.observation_nan_policy(self.policy)
        self.theirs.model.prediction_strategy = None
        if not self.has_our_strategy():  # GPyTorch's own goes stale, wrapped or not
            self.ours.model.prediction_strategy = None
        with mask, settings.max_cholesky_size(10**6), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            try:
                with settings.lazily_evaluate_kernels("eager" not in self.settings):
                    theirs = compute(self.theirs, lambda x: x.float().double() if self.is_single else x)
            except Exception as error:
                raise NoReference from error
        with contextlib.ExitStack() as stack:
            for setting in (mask, *((SETTINGS | RARE_SETTINGS)[name]() for name in self.settings)):
                stack.enter_context(setting)
            return compute(self.ours, lambda x: x.float() if self.is_single else x), theirs

    def require(self, what, error, allowed):
        error = float(error.detach().abs().max())
        assert error <= allowed or error <= allowed + self.rounding(), f"{what} is off by {error:.2g}"

    @torch.no_grad()
    def rounding(self):
        """A dense fall-back starts from a float32 matrix, whose errors grow with its condition number."""
        if not self.is_single or self.ours.is_ordinary:
            return 3e-3 * self.is_single
        model = self.theirs.model
        matrix = model.likelihood(model.forward(*model.train_inputs)).covariance_matrix
        return 3e-3 + 32 * torch.finfo(torch.float32).eps * float(torch.linalg.cond(matrix).max())

    def require_gradients(self, ours, theirs, allowed):
        ours, theirs = (torch.cat([part.flatten() for part in parts]) for parts in (ours, theirs))
        self.require("a gradient", (ours - theirs).norm() / (0.1 + theirs.norm()), allowed)

    def train(self):
        def compute(recipe, _):
            model = recipe.model.train()
            mll = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model)
            loss = -mll(model(*model.train_inputs), model.train_targets)
            return loss, torch.autograd.grad(loss.sum(), leaves(recipe), materialize_grads=True)

        (loss, gradients), (true_loss, true_gradients) = self.both(compute)
        assert loss.shape == true_loss.shape
        is_estimated = self.wrapper == "exact" and (
            "small dense limit" in self.settings or self.ours.size > 800
        )
        self.require("the loss", (loss - true_loss) / (1 + true_loss.abs()), 5e-3 if is_estimated else 1e-6)
        self.require_gradients(gradients, true_gradients, 0.05 if is_estimated else 1e-4)
        return true_gradients

    def step(self):
        gradients = self.train()
        with torch.no_grad():
            for recipe in (self.ours, self.theirs):
                for leaf, gradient in zip(leaves(recipe), gradients, strict=True):
                    assign(leaf, leaf.double() - 0.02 * gradient.clamp(-1, 1) * (leaf != 0))

    def posterior(self, recipe, x):
        model = recipe.model
        if self.is_masked and recipe is self.theirs:  # GPyTorch's variances ignore the mask
            model, is_seen = copy.copy(model), torch.arange(model.train_targets.shape[-1]) % 4 != 1
            model.set_train_data(
                model.train_inputs[0][..., is_seen, :], model.train_targets[..., is_seen], False
            )
        return model.eval()(x)

    def predict(self):
        count = MANY if self.rng.random() < 0.02 else self.rng.choice(TEST_SIZES)
        x, mode = self.ours.points(count), self.rng.choice([torch.no_grad, torch.enable_grad])
        if self.rng.random() < 0.15 and self.ours.batching == "none" and not self.ours.batch:
            x = torch.stack([x, self.ours.points(count)])

        def compute(recipe, cast):
            with mode():
                result = self.posterior(recipe, cast(x))
                return result.mean, result.variance, result.covariance_matrix if count < 99 else None

        (mean, variance, matrix), (true_mean, true_variance, true_matrix) = self.both(compute)
        if not (true_mean + true_variance).isfinite().all():
            raise NoReference
        assert (mean.shape, variance.shape) == (true_mean.shape, true_variance.shape)
        assert mean.dtype == variance.dtype == (torch.float32 if self.is_single else torch.float64)
        true_variance = true_variance.clamp(min=settings.min_variance.value(variance.dtype))
        scale = true_variance + 1e-3 * true_variance.max()
        self.require("a mean", (mean - true_mean) / scale.sqrt(), 2e-3)
        is_estimated = variance.numel() >= MANY and self.wrapper != "exact"
        self.require("a variance", (variance - true_variance) / scale, 0.3 if is_estimated else 2e-3)
        if matrix is not None:
            self.require("a covariance", (matrix - true_matrix) / scale.max(), 2e-3)

    def differentiate(self):
        x, is_whole = self.ours.points(3), self.rng.random() < 0.5

        def compute(recipe, cast):
            points = cast(x).clone().requires_grad_()
            with settings.detach_test_caches(not is_whole):
                result = self.posterior(recipe, points)
                total = result.mean.sum() + result.variance.sum()
            wanted = [points, *leaves(recipe)] if is_whole else [points]
            return torch.autograd.grad(total, wanted, materialize_grads=True)

        # GPyTorch gives a fantasy model's strategy a copy of its likelihood.
        is_whole &= "fantasize" not in self.done
        self.require_gradients(*self.both(compute), 5e-3)

    def change(self):
        """In evaluation mode, where GPyTorch itself would keep its caches."""
        kind, place = self.rng.choice(["parameter"] * 3 + ["targets", "data", "order"]), self.rng.random()
        x = self.ours.points(self.ours.model.train_inputs[0].shape[-2])
        y = self.ours.targets(x).float().double() + 0 * self.theirs.model.train_targets
        for recipe in (self.ours, self.theirs):
            model, like = recipe.model, recipe.model.train_targets
            if kind == "parameter":
                skipped = list(model.likelihood.parameters()) if "fantasize" in self.done else []
                chosen = [leaf for leaf in leaves(recipe) if all(leaf is not other for other in skipped)]
                leaf = chosen[int(place * len(chosen))]
                assign(leaf, leaf.double() + 0.25)
            elif kind == "order":
                for module in model.modules():
                    if isinstance(module, gk.MaternKernel):
                        module.nu = min(module.nu + 1, 5.5)
            else:
                model.set_train_data(x.float().to(like) if kind == "data" else None, y.to(like), strict=False)

    def copy(self):
        how = self.rng.choice([copy.deepcopy, lambda model: pickle.loads(pickle.dumps(model))])
        if self.ours.can_be_copied:
            self.ours.model = how(self.ours.model)

    def fantasize(self):
        self.predict()
        if not (self.ours.can_be_copied and self.has_our_strategy()):
            return
        x, parent = self.ours.points(2).float().double(), self.ours.model
        y, noise = self.ours.targets(x).float().double(), torch.full((2,), 0.0625)
        like, theirs = parent.train_targets, self.theirs.model
        is_fixed = self.ours.noise in ("fixed", "both")
        self.ours.model = parent.get_fantasy_model(
            x.to(like), y.to(like), **{"noise": noise.to(like)} if is_fixed else {}
        )
        for leaf in parent.parameters():
            assign(leaf, leaf + 1)  # the child must not notice
        targets = torch.cat([theirs.train_targets, y], -1 if self.ours.outputs == 1 else -2)
        theirs.set_train_data(torch.cat([theirs.train_inputs[0], x], -2), targets, strict=False)
        if is_fixed:
            theirs.likelihood.noise_covar.noise = torch.cat([theirs.likelihood.noise_covar.noise, noise])

    def take_root(self):
        x = self.ours.points(6)
        left, right = torch.randn(2, 6 * self.ours.outputs), torch.randn(6 * self.ours.outputs, 3)

        def compute(recipe, cast):
            # Unevaluated, a ScaleKernel around the wrapper makes GPyTorch's own sum, and rightly warns.
            matrix = recipe.model.covar_module(cast(x)).evaluate_kernel().add_jitter(0.1)
            if recipe is self.ours:
                product, quadratic = matrix.sqrt_inv_matmul(cast(right), cast(left))
            else:  # by Denman and Beavers' iteration, since GPyTorch's quadrature is inexact
                root = dense = matrix.to_dense()
                inverse = torch.eye(dense.shape[-1])
                for _ in range(20):
                    root, inverse = (root + inverse.inverse()) / 2, (inverse + root.inverse()) / 2
                product, quadratic = left @ inverse @ right, (left @ dense.inverse() * left).sum(-1)
            total = product.sum() + quadratic.sum()
            return total, *torch.autograd.grad(total, leaves(recipe), materialize_grads=True)

        if self.ours.is_ordinary:
            self.require_gradients(*self.both(compute), 1e-6)

    def set_active_dims(self):
        """On the wrapper or on the kernel inside, after both have been used."""
        ours, theirs = self.ours.model.covar_module, self.theirs.model.covar_module
        if self.ours.kind == "plain" and hasattr(ours, "kernel"):
            axes = torch.arange(self.ours.dim) if theirs.active_dims is None else theirs.active_dims
            self.rng.choice([ours, ours.kernel]).active_dims = theirs.active_dims = (axes + 1) % self.ours.dim
            self.predict()
            self.train()

    def fantasize_with_noise(self):
        """The reference has that noise in a fixed-noise likelihood: GPyTorch's own means ignore it."""
        if not (self.ours.noise == "learned" and self.ours.can_be_copied and self.has_our_strategy()):
            return
        x, theirs = self.ours.points(2).float().double(), self.theirs.model
        y, noise = self.ours.targets(x).float().double(), torch.tensor([2.0**-9, 0.5])
        like, old = self.ours.model.train_targets, theirs.likelihood.noise.detach()
        self.ours.model = self.ours.model.get_fantasy_model(x.to(like), y.to(like), noise=noise.to(like))
        noise = torch.cat([old.expand(*old.shape[:-1], like.shape[-1]), noise.expand(*old.shape[:-1], 2)], -1)
        theirs.likelihood = gpytorch.likelihoods.FixedNoiseGaussianLikelihood(noise)
        inputs, targets = torch.cat([theirs.train_inputs[0], x], -2), torch.cat([theirs.train_targets, y], -1)
        theirs.set_train_data(inputs, targets, strict=False)
        self.predict()

    def fill(self):
        """Other rows are missing in each member. The reference gives those rows a vast noise."""
        ours, theirs = self.ours.model, self.theirs.model
        if not (self.ours.noise == "learned" and self.ours.is_ordinary):
            return
        is_missing = torch.rand(theirs.train_targets.shape) < 0.3
        is_missing[..., 0] = False
        ours.set_train_data(targets=ours.train_targets.masked_fill(is_missing, torch.nan))
        noise = torch.where(is_missing, 1e12, theirs.likelihood.noise.detach())
        theirs.likelihood = gpytorch.likelihoods.FixedNoiseGaussianLikelihood(noise)
        self.policy = "fill"
        self.predict()

    def run(self):
        """How it ended. It raises on a silent difference, or if an ordinary model is said to be slow."""
        self.done = []
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            try:
                for call in self.calls:
                    getattr(self, call)()
                    self.done.append(call)
            except NoReference:
                return "GPyTorch fails"
            except AssertionError:
                # Only these two warnings excuse a difference.
                if not any(
                    w.category is gk.AccuracyWarning or "GPyTorch's own" in str(w.message) for w in caught
                ):
                    raise
                return "differs, and says so"
        slow = [str(w.message) for w in caught if w.category is PerformanceWarning]
        is_dense_on_request = "fast computations off" in self.settings and self.ours.size >= 800
        assert not (slow and self.ours.is_ordinary and not is_dense_on_request), slow[0]
        return "agrees, and says that it is slow" if slow else "agrees"


def assign(leaf, value):
    leaf.data = value.detach().float().to(leaf.dtype)


def leaves(recipe):
    return [*recipe.model.parameters(), *recipe.outside]


if __name__ == "__main__":
    tally = Counter()
    for seed in range(int(sys.argv[1]), int(sys.argv[2])):
        pair = Pair(seed)
        try:
            tally[pair.run()] += 1
        except Exception as error:
            tally["SILENT DIFFERENCE" if isinstance(error, AssertionError) else "RAISES"] += 1
            place = traceback.extract_tb(error.__traceback__)[-1]
            print(f"{seed} {pair}\n    after {pair.done}: {error!r:.200} in {place.name}", flush=True)
    print(dict(tally))
