"""Dense maximum likelihood for a Matérn 3/2 with a linear trend, in numpy and scipy alone."""

import numpy as np
from scipy.linalg import cho_factor, cho_solve, cholesky
from scipy.optimize import minimize


def matern(a, b, lengthscale):
    """The correlation, and its derivative by each lengthscale's logarithm."""
    squares = 3 * np.square((a[:, None] - b) / lengthscale).transpose(2, 0, 1)
    distance = np.sqrt(squares.sum(0))
    return (1 + distance) * np.exp(-distance), squares * np.exp(-distance)


def field(seed, rows, lengthscale=0.2, noise=0.1, copies=1):
    """Points, two covariates, and targets whose coefficients are 1, 2 and −1."""
    random = np.random.default_rng(seed)
    x = random.random((rows // copies, 2))
    latent = cholesky(matern(x, x, lengthscale)[0] + 1e-10 * np.eye(len(x)), lower=True) @ random.normal(
        size=len(x)
    )
    x, latent = np.tile(x, (copies, 1)), np.tile(latent, copies)
    covariates = np.column_stack([random.normal(size=len(x)), x[:, 0] + 0.3 * random.normal(size=len(x))])
    return x, covariates, 1 + covariates @ [2, -1] + latent + np.sqrt(noise) * random.normal(size=len(x))


class Dense:
    """At the parameters (noise, variance, lengthscale, lengthscale)."""

    def __init__(self, x, covariates, y, parameters, reml=False):
        self.x, self.parameters = x, np.asarray(parameters, float)
        noise, variance, *lengthscale = self.parameters
        self.design = design = np.column_stack([np.ones(len(x)), covariates])
        correlation, slopes = matern(x, x, lengthscale)
        self._slopes = [noise * np.eye(len(x)), variance * correlation, *(variance * slopes)]
        factor = cho_factor(self._slopes[0] + self._slopes[1])
        self.precision = cho_solve(factor, np.eye(len(x)))
        weighted = self.precision @ design
        self.covariance = np.linalg.inv(design.T @ weighted)
        self.coefficients = self.covariance @ weighted.T @ y
        residuals = y - design @ self.coefficients
        self.weights = self.precision @ residuals
        deviance = (
            residuals @ self.weights + 2 * np.log(factor[0].diagonal()).sum() + len(x) * np.log(2 * np.pi)
        )
        if reml:
            deviance -= np.linalg.slogdet(2 * np.pi * self.covariance @ design.T @ design)[1]
        self.log_likelihood = -deviance / 2
        self._projection = self.precision - reml * weighted @ self.covariance @ weighted.T

    def score(self):
        return (
            np.array(
                [
                    self.weights @ each @ self.weights - (self._projection * each).sum()
                    for each in self._slopes
                ]
            )
            / 2
        )

    def information(self):
        products = [self._projection @ each for each in self._slopes]
        return np.array([[(a * b.T).sum() for a in products] for b in products]) / 2

    def errors(self):
        """Of the parameters, and of the coefficients."""
        own = self.parameters * np.sqrt(np.linalg.inv(self.information()).diagonal())
        return np.concatenate([own, np.sqrt(self.covariance.diagonal())])

    def distances(self):
        """From each parameter to the maximum, in standard errors, by one step of Fisher scoring."""
        covariance = np.linalg.inv(self.information())
        return np.abs(covariance @ self.score()) / np.sqrt(covariance.diagonal())

    def predict(self, x, covariates):
        """The mean and covariance of universal kriging."""
        _, variance, *lengthscale = self.parameters
        cross, design = (
            variance * matern(x, self.x, lengthscale)[0],
            np.column_stack([np.ones(len(x)), covariates]),
        )
        rest = design - cross @ self.precision @ self.design
        covariance = variance * matern(x, x, lengthscale)[0] - cross @ self.precision @ cross.T
        return design @ self.coefficients + cross @ self.weights, covariance + rest @ self.covariance @ rest.T


def maximum(x, covariates, y, reml=False):
    def loss(logs):
        found = Dense(x, covariates, y, np.exp(logs), reml)
        return -found.log_likelihood, -found.score()

    return Dense(
        x,
        covariates,
        y,
        np.exp(minimize(loss, np.log([0.1, 1, 0.2, 0.2]), jac=True, method="L-BFGS-B").x),
        reml,
    )


def flat(found, names=("noise", "variance", "lengthscale", "coefficients")):
    """A fit's estimates or standard errors, in the order of `Dense.errors`."""
    return np.concatenate([found[name].numpy().ravel() for name in names])


def parameters_of(fit):
    return flat(fit.estimates)[:4]
