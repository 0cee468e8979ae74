"""One fit shared among processes. Start it with: torchrun --nproc-per-node 2 distributed.py"""

import argparse
import datetime

import gpytorch
import torch
import torch.distributed as dist
from regression import Regression

import gpytorch_kolesky as gk

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--size", type=int, default=100_000)
size = parser.parse_args().size
dist.init_process_group("gloo", timeout=datetime.timedelta(minutes=5))
torch.set_default_dtype(torch.float64)
torch.manual_seed(0)  # every rank needs the same data

x, test = torch.rand(size, 2), torch.rand(1000, 2)
y = torch.sin(9 * x).prod(1) + 0.1 * torch.randn(size)
kernel = gk.VecchiaKernel(
    gpytorch.kernels.ScaleKernel(gk.MaternKernel(nu=1.5)), process_group=dist.group.WORLD
)
model = Regression(x, y, gpytorch.means.ConstantMean(), kernel)
gk.fit(model)
with torch.no_grad():
    error = (model(test).mean - torch.sin(9 * test).prod(1)).square().mean().sqrt()  # on every rank
if dist.get_rank() == 0:
    print(f"{dist.get_world_size()} ranks; RMS error {error:.4f}")
dist.destroy_process_group()
