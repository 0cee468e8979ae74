"""Ocean temperatures at 100 m from Argo floats, on the sphere and in time, with ν learned. Needs rdata."""

import argparse
import math

import matplotlib.pyplot as plt
import rdata
import torch

import gpytorch_kolesky as gk

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("path", help="data/argo2016.RData from github.com/joeguinness/GpGp")
parser.add_argument("--seed", type=int, default=0, help="of the fifth that is held out")
options = parser.parse_args()
torch.set_default_dtype(torch.float64)

frame = rdata.read_rda(options.path)["argo2016"]
longitude, latitude, day, temperature = torch.tensor(
    frame[["lon", "lat", "day", "temp100"]].to_numpy(float)
).T


def inputs(longitude, latitude, day):
    """A point on the unit sphere, and the day."""
    a, b = longitude.deg2rad(), latitude.deg2rad()
    return torch.stack([b.cos() * a.cos(), b.cos() * a.sin(), b.sin(), day], 1)


def trend(x):
    """Linear in the inputs, and quadratic in the height above the equator's plane."""
    return torch.column_stack([x, x[:, 2] ** 2])


x = inputs(longitude, latitude, day)
order = torch.randperm(len(x), generator=torch.Generator().manual_seed(options.seed))
test, train = order[: len(x) // 5], order[len(x) // 5 :]

matern = gk.MaternKernel(nu=0.5, learn_nu=True, ard_num_dims=4)
model = gk.GP(x[train], temperature[train], kernel=matern, covariates=trend(x[train]))
print(gk.fit(model))

with torch.no_grad():
    prediction = model.likelihood(model.predict(x[test], covariates=trend(x[test])))
z = (temperature[test] - prediction.mean) / prediction.stddev
rmse = (z * prediction.stddev).square().mean().sqrt()
log_loss = (z.square() / 2 + (math.sqrt(2 * math.pi) * prediction.stddev).log()).mean()
print(f"RMSE {rmse:.4f} °C, negative log density {log_loss:.4f}; ν = {matern.nu.item():.2f}")

grid = torch.cartesian_prod(torch.arange(20.0, 380, 1.5), torch.arange(-66.0, 67, 1.5))
places = inputs(*grid.T, day.mean().expand(len(grid)))
is_near = torch.stack(
    [torch.cdist(part[:, :3], x[::4, :3]).min(1).values.lt(0.05) for part in places.split(89)]
).flatten()
field = model.predict(places[is_near], covariates=trend(places[is_near])).mean
figure, panel = plt.subplots(figsize=(10, 3.8), layout="constrained")
image = panel.scatter(*grid[is_near].T, c=field, s=9, marker="s", linewidths=0, cmap="turbo")
panel.set(xlabel="degrees east", ylabel="degrees north", title="At 100 m, in mid-February 2016")
figure.colorbar(image, label="°C")
figure.savefig("argo.png")
