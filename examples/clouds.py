"""A map of the probability of cloud, from labelled pixels of a satellite image. Needs rdata."""

import argparse

import matplotlib.pyplot as plt
import rdata
import torch

import gpytorch_kolesky as gk

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("path", help="data/MODIS_cloud_df.rda from github.com/andrewzm/FRK")
parser.add_argument("--size", type=int, default=5000, help="pixels whose labels are seen")
options = parser.parse_args()
torch.manual_seed(0)

table = torch.tensor(rdata.read_rda(options.path)["MODIS_cloud_df"][["x", "y", "z"]].to_numpy(float))
x, is_cloud = table[:, :2], table[:, 2]
seen, hidden = torch.randperm(len(x)).tensor_split([options.size])

model = gk.GP(x[seen], is_cloud[seen], likelihood="bernoulli")
print(gk.fit(model))
with torch.no_grad():
    labels = model.likelihood(model.predict(x))
log_loss = -labels.log_prob(is_cloud)[hidden].mean()
print(f"log loss {log_loss:.3f} on the {len(hidden):,} hidden pixels")

figure, panels = plt.subplots(1, 2, figsize=(11, 3.6), layout="constrained", sharex=True, sharey=True)
style = {"s": 3, "marker": "s", "linewidths": 0, "vmin": 0, "vmax": 1, "cmap": "cividis"}
panels[0].scatter(*x[seen].T, c=is_cloud[seen], **style)
image = panels[1].scatter(*x.T, c=labels.probs, **style)
panels[0].set_title("labels")
panels[1].set_title("probability of cloud")
figure.colorbar(image)
figure.savefig("clouds.png")
