"""BoTorch's pathwise samples above its dense size. It changes GPyTorch's settings, so it has a process."""

import resource
import warnings

import gpytorch
import torch
from botorch.models import SingleTaskGP
from botorch.models.transforms import Normalize
from botorch.sampling.pathwise import draw_matheron_paths
from linear_operator.utils.warnings import PerformanceWarning

import gpytorch_kolesky as gk
from benchmarks.common import relative, scaled, wave

warnings.simplefilter("error", PerformanceWarning)
warnings.simplefilter("error", gk.AccuracyWarning)
torch.set_default_dtype(torch.float64)


def model_of(count, kernel):
    torch.manual_seed(0)
    x = torch.rand(count, 2)
    y = 50 + 10 * wave(x) + torch.randn(count)
    model = SingleTaskGP(10 * x, y[:, None], covar_module=kernel, input_transform=Normalize(2))
    model.likelihood.noise = 0.05
    return model.eval()


# With the same random numbers, a path and its slope are those of BoTorch's dense update.
points, results = (10 * torch.rand(3, 1, 7, 2)).requires_grad_(), []
for wrap in gk.VecchiaKernel, gk.PreconditionedKernel, lambda kernel: kernel:
    with gpytorch.settings.max_cholesky_size(800 if len(results) < 2 else 4096):
        values = draw_matheron_paths(model_of(1000, wrap(scaled(2.5))), torch.Size([4]))(points)
    results.append((values.detach(), torch.autograd.grad(values.square().sum(), points)[0]))
deviation = results[2][0].std(1).mean()
for values, slopes in results[:2]:
    assert values.shape == (3, 4, 7) and (values - results[2][0]).abs().max() < 0.15 * deviation
    assert relative(slopes, results[2][1]) < 0.02

# A dense factor of these would take 3.2 GB.
resource.setrlimit(resource.RLIMIT_DATA, (2 * 10**9,) * 2)
model, points = model_of(20_000, gk.VecchiaKernel(scaled(2.5))), 10 * torch.rand(200, 2)
with torch.no_grad():
    values, posterior = draw_matheron_paths(model, torch.Size([32]))(points), model.posterior(points)
    white = (values - posterior.mean[:, 0]) / posterior.variance[:, 0].sqrt()
assert abs(white.mean()) < 0.1 and 0.8 < white.std() < 1.2, (white.mean(), white.std())
