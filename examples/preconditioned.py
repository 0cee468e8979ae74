"""One changed line makes GPyTorch's conjugate gradients converge."""

import argparse
import warnings

import gpytorch
import matplotlib.pyplot as plt
import torch
from regression import Regression

import gpytorch_kolesky as gk

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--size", type=int, default=4000)
size = parser.parse_args().size
torch.set_default_dtype(torch.float64)
torch.manual_seed(0)

x = torch.rand(size, 2)
y = torch.sin(6 * x[:, 0]) * torch.cos(4 * x[:, 1]) + 0.03 * torch.randn(size)
kernel = gpytorch.kernels.ScaleKernel(gpytorch.kernels.MaternKernel(nu=1.5).initialize(lengthscale=0.2))
kernels = {"stock GPyTorch": kernel, "PreconditionedKernel": gk.PreconditionedKernel(kernel)}  # the line

residuals = {}
for (name, covar_module), counts in zip(kernels.items(), [range(20, 321, 60), range(1, 8)], strict=True):
    model = Regression(x, y, gpytorch.means.ZeroMean(), covar_module)
    model.likelihood.noise = 1e-3
    residuals[name] = []
    with torch.no_grad(), gpytorch.settings.cg_tolerance(1e-12), warnings.catch_warnings(action="ignore"):
        matrix = model.likelihood(model(x)).lazy_covariance_matrix.evaluate_kernel()
        for count in counts:  # both warn, rightly, when they are cut short
            with gpytorch.settings.max_cg_iterations(count):
                residuals[name].append(((matrix @ matrix.solve(y) - y).norm() / y.norm()).item())
    print(f"{name}: residual {residuals[name][-1]:.1e} after {count} iterations")
    plt.semilogy(counts, residuals[name], "o-", label=name)

plt.gca().set(
    xlabel="CG iterations", ylabel="relative residual", title=f"{size:,} points, Matérn 3/2, noise 0.001"
)
plt.legend()
plt.savefig("preconditioned.png")
