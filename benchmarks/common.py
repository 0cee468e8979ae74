"""What the benchmarks and the tests both need: kernels, a model, a known solution, error norms."""

import copy
import time

import gpytorch
import torch
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from gpytorch.kernels import RBFKernel, ScaleKernel

import gpytorch_kolesky as gk
from gpytorch_kolesky import pde

SQUARE = pde.Box([0, 0], [1, 1])


def matern(nu=2.5, lengthscale=0.3, **options):
    """The RBF kernel for nu=None."""
    kernel = RBFKernel(**options) if nu is None else gk.MaternKernel(nu, **options)
    return kernel.initialize(lengthscale=torch.as_tensor(lengthscale))


def scaled(*args, **options):
    return ScaleKernel(matern(*args, **options), batch_shape=options.get("batch_shape")).initialize(
        outputscale=1.0
    )


def timed(function, repeats=3):
    """The best time, and the last result."""
    times, result = [], None
    for _ in range(repeats):
        result = None
        start = time.perf_counter()
        result = function()
        times.append(time.perf_counter() - start)
    return min(times), result


def rms(values):
    return values.square().mean().sqrt().item()


def relative(values, reference):
    return ((values - reference).norm() / reference.norm()).item()


def wave(x):
    """A solution with −Δu = 13u."""
    return torch.sin(2 * x[:, 0] + 1) * torch.cos(3 * x[:, 1])


def wave_gradient(x):
    a, b = 2 * x[:, 0] + 1, 3 * x[:, 1]
    return torch.stack([2 * a.cos() * b.cos(), -3 * a.sin() * b.sin()], 1)


def cubic(points, c=1.0, **options):
    """−cΔu + u³ = f, whose solution is `wave` for c = 1."""
    equation = pde.Interior(
        points.interior, lambda u, x: -c * u.laplacian() + u.value**3 - 13 * wave(x) - wave(x) ** 3
    )
    return pde.solve([equation, pde.Dirichlet(points.boundary, wave)], **options)


def error_of(solution, truth, dim=2):
    """The root mean square at random points of the unit box."""
    x = torch.rand(2000, dim, generator=torch.Generator().manual_seed(0))
    return rms(solution(x) - truth(x))


class Model(gpytorch.models.ExactGP):
    def __init__(self, x, y, kernel, noise=0.01, *, mean=None, likelihood=None, features=None):
        if likelihood is None:
            likelihood = gpytorch.likelihoods.GaussianLikelihood(
                noise_constraint=gpytorch.constraints.Positive()
            )
            likelihood.noise = noise
        super().__init__(x, y, likelihood)
        self.covar_module, self.features = kernel, features or torch.nn.Identity()
        self.mean_module = mean or gpytorch.means.ConstantMean()

    def forward(self, x):
        x = self.features(x)
        is_multitask = isinstance(self.likelihood, gpytorch.likelihoods.MultitaskGaussianLikelihood)
        return (MultitaskMultivariateNormal if is_multitask else MultivariateNormal)(
            self.mean_module(x), self.covar_module(x)
        )

    def loss(self):
        mll = gpytorch.mlls.ExactMarginalLogLikelihood(self.likelihood, self)
        return -mll(self(*self.train_inputs), self.train_targets).sum()

    def gradient(self):
        return torch.cat(
            [part.flatten() for part in torch.autograd.grad(self.loss(), list(self.parameters()))]
        )

    def fit(self, iterations=20):
        """One call of L-BFGS."""

        def closure():
            self.zero_grad()
            (loss := self.loss()).backward()
            return loss

        torch.optim.LBFGS(self.parameters(), max_iter=iterations, line_search_fn="strong_wolfe").step(closure)
        return self

    def wrapped(self, wrapper, **options):
        twin = copy.deepcopy(self)
        twin.covar_module = wrapper(twin.covar_module, **options)
        return twin.train()


def gradient_model(x, y, kernel, noise=0.01):
    likelihood = gpytorch.likelihoods.MultitaskGaussianLikelihood(y.shape[1], has_task_noise=False)
    return Model(
        x, y, kernel, mean=gpytorch.means.ConstantMeanGrad(), likelihood=likelihood.initialize(noise=noise)
    )


def dense():
    """Stock GPyTorch by Cholesky: the oracle."""
    return gpytorch.settings.max_cholesky_size(10**6)


def draw(kernel, x, noise=0.01):
    with torch.no_grad():
        matrix = kernel(x).to_dense()
        root = torch.linalg.cholesky(matrix + noise * torch.eye(matrix.shape[-1]))
        return (root @ torch.randn(*matrix.shape[:-1], 1))[..., 0]


def regression(n=900, kernel=None, noise=0.01, dim=2):
    kernel, x = kernel or scaled(1.5), torch.rand(n, dim)
    return Model(x, draw(kernel, x, noise), kernel, noise)


@torch.no_grad()
def predict(model, x):
    prediction = model.eval()(x)
    return prediction.mean, prediction.variance


def prediction_errors(model, reference, x, reference_x=None):
    """The means' errors in posterior standard deviations, and the variances' relative errors."""
    mean, variance = predict(model, x)
    with dense():
        true_mean, true_variance = predict(reference, x if reference_x is None else reference_x)
    assert mean.shape == true_mean.shape
    return (mean - true_mean) / true_variance.sqrt(), variance / true_variance - 1
