"""Land temperatures under cloud: the case study of Heaton et al., on 105,569 points. Needs rdata."""

import argparse
import math

import matplotlib.pyplot as plt
import rdata
import torch

import gpytorch_kolesky as gk

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("path", help="Data/AllSatelliteTemps.RData from github.com/finnlindgren/heatoncomparison")
options = parser.parse_args()

frame = rdata.read_rda(options.path)["all.sat.temps"]
x, seen, truth = frame[["Lon", "Lat"]], *torch.tensor(frame[["MaskTemp", "TrueTemp"]].to_numpy(float)).T
train, test = seen.isfinite().numpy(), (seen.isnan() & truth.isfinite()).numpy()

# One scale for the texture between near pixels, and one that reaches across the clouds; in degrees.
texture = gk.MaternKernel(nu=1.5, ard_num_dims=2).initialize(lengthscale=0.02)
reach = gk.MaternKernel(nu=0.5, ard_num_dims=2).initialize(lengthscale=1.0)
model = gk.GP(x[train], seen[train], kernel=texture + reach)
print(fit := gk.fit(model))
with torch.no_grad():
    prediction = model.likelihood(model.predict(x[test]))
mean, deviation = prediction.mean, prediction.stddev

z, normal = (truth[test] - mean) / deviation, torch.distributions.Normal(0, 1)
rmse, coverage = (z * deviation).square().mean().sqrt(), (z.abs() < 1.96).double().mean()
crps = (
    deviation * (z * (2 * normal.cdf(z) - 1) + 2 * normal.log_prob(z).exp() - 1 / math.sqrt(math.pi))
).mean()
print(f"RMSE {rmse:.3f}, CRPS {crps:.3f}, 95% coverage {coverage:.3f}")

figure, panels = plt.subplots(1, 2, figsize=(11, 3.4), layout="constrained")
for panel, values, title in zip(
    panels, [seen, seen.masked_scatter(torch.tensor(test), mean)], ["observed", "filled in"], strict=True
):
    known = values.isfinite().numpy()
    image = panel.scatter(*x[known].to_numpy().T, c=values[known], s=1, marker="s", linewidths=0)
    panel.set_title(title)
figure.colorbar(image, label="°C")
figure.savefig("satellite.png")
