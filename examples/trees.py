"""A map of the intensity of 3,604 trees on Barro Colorado Island: a log-Gaussian Cox process. Needs rdata."""

import argparse
import warnings

import matplotlib.pyplot as plt
import numpy as np
import rdata
import torch

import gpytorch_kolesky as gk

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("path", help="data/bei.rda from github.com/spatstat/spatstat.data")
parser.add_argument("--size", type=int, default=100, help="cells along the plot's 500 m")
options = parser.parse_args()

warnings.filterwarnings("ignore", "Missing constructor for R class")
trees, cells = rdata.read_rda(options.path)["bei"], (2 * options.size, options.size)
counts, *edges = np.histogram2d(trees["x"], trees["y"], bins=cells, range=((0, 1000), (0, 500)))
x = torch.cartesian_prod(*(torch.tensor(each[1:] + each[:-1]) / 2 for each in edges))
hectares = np.full(len(x), 50 / len(x))

model = gk.GP(x, counts.ravel(), offset=np.log(hectares), likelihood="poisson")
print(gk.fit(model))
with torch.no_grad():
    latent = model.predict(x, offset=np.zeros(len(x)))  # of one hectare
    intensity = (latent.mean + latent.variance / 2).exp()  # the mean of a log-normal
total = 50 * intensity.mean()
print(f"the intensity integrates to {total:,.0f} trees")

figure, panels = plt.subplots(1, 2, figsize=(11, 2.9), layout="constrained", sharex=True, sharey=True)
panels[0].scatter(trees["x"], trees["y"], s=1, c="black", linewidths=0)
image = panels[1].pcolormesh(*edges, intensity.reshape(cells).T, norm="log")
panels[0].set_title("trees")
panels[1].set_title("intensity")
figure.colorbar(image, label="trees per hectare")
figure.savefig("trees.png")
