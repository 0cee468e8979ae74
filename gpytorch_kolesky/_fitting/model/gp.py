"""`GP`: a ready model of a table."""

from typing import Any

import torch
from gpytorch import kernels, likelihoods
from gpytorch.constraints import GreaterThan
from gpytorch.distributions import MultivariateNormal
from gpytorch.kernels import Kernel
from torch import Tensor

from ..._gpytorch.matrices.noisy import NoisyKernelMatrix
from ..._gpytorch.matrices.posterior import PosteriorCovariance
from ..._gpytorch.stand_in import StandIn
from ..._gpytorch.wrappers import VecchiaKernel
from ..._kernels.layout import derivative_part, outputs_per_input
from ..._kernels.matern import MaternKernel
from ..._kernels.measurement import MeasurementKernel, split_rows
from ..._kernels.structure import active_axes, children, require_kernel
from ..._latent.likelihoods import GammaLikelihood, NegativeBinomialLikelihood, PoissonLikelihood
from ..._latent.model import LatentGP
from ..fit import started
from ..parameters import Parameter, parameters_of
from ..start import has_scale
from .columns import Columns, as_columns, require_independent, require_same_rows, require_width
from .kriging import UniversalKriging

_LIKELIHOODS = {
    "gaussian": likelihoods.GaussianLikelihood,
    "bernoulli": likelihoods.BernoulliLikelihood,
    "poisson": PoissonLikelihood,
    "negative_binomial": NegativeBinomialLikelihood,
    "gamma": GammaLikelihood,
    "student_t": likelihoods.StudentTLikelihood,
}
# Of the variance about the trend. It keeps half of float64's digits in the solves of noise-free data.
_NOISE_FLOOR = 1e-8
_RENAMED = {"outputscale": "variance"}


class GP(LatentGP):
    """A ready GP for a table: the latent function is offset + intercept + covariates·β + a GP of x.

    Fit it with `fit`, and then call `predict`. It takes tensors, arrays and pandas' frames, in any units, and
    works in float64. It is also an ordinary GPyTorch model, whose inputs are the columns of x, the covariates
    and the offset side by side, and whose modules are `covar_module`, `likelihood` and `coefficients`.

    Args:
        x: (n, d), the coordinates that the kernel sees.
        y: (n,), the targets.
        kernel: any GPyTorch kernel with one output. The default is a Matérn 3/2 with a lengthscale for each
            axis. It gets a scale if it has none, and is wrapped in `VecchiaKernel` unless it is wrapped.
            Its parameters that are at GPyTorch's defaults start from the data.
        covariates: (n, k), without a column for the intercept.
        offset: (n,), a known part of the latent function, such as the logarithm of an exposure.
        likelihood: "gaussian"; "bernoulli" (probit); "poisson", "negative_binomial" or "gamma" (log links);
            "student_t"; or any likelihood that an `ExactGP` or a `LatentGP` takes.
    """

    def __init__(
        self,
        x: Any,
        y: Any,
        *,
        kernel: Kernel | None = None,
        covariates: Any = None,
        offset: Any = None,
        likelihood: Any = "gaussian",
    ) -> None:
        given = {"x": x, "covariates": covariates, "offset": offset}
        parts = {
            name: as_columns(each, name) for name, each in given.items() if name == "x" or each is not None
        }
        targets, points = as_columns(y, "y"), parts["x"].values
        require_same_rows(*parts.values(), targets)
        for each in (targets, parts.get("offset", targets)):
            require_width(each, 1)
        if not points.shape[1]:
            raise ValueError("x has no columns. Give at least one coordinate for each row.")
        require_independent(parts.get("covariates", Columns("covariates", points[:, :0], None, None)))
        if isinstance(likelihood, str) and likelihood not in _LIKELIHOODS:
            raise ValueError(f"likelihood must be one of {', '.join(_LIKELIHOODS)}, but is {likelihood!r}.")
        kernel = MaternKernel(1.5, ard_num_dims=points.shape[1]) if kernel is None else kernel
        require_kernel(kernel)
        if kernel.batch_shape or outputs_per_input(kernel, points) > 1:
            raise ValueError(
                "A GP needs a kernel with one output and no batch. For others, write an ExactGP."
            )

        rows = torch.cat([each.values for each in parts.values()], 1).detach()
        own = _LIKELIHOODS[likelihood]() if isinstance(likelihood, str) else likelihood
        super().__init__(rows, targets.values[:, 0].detach().to(rows.device, copy=True), own)
        self._widths = {name: each.values.shape[1] for name, each in parts.items()}
        self._names = {name: each.names for name, each in parts.items()}
        self.covar_module = (
            kernel._with_inside(_scaled) if isinstance(kernel, StandIn) else VecchiaKernel(_scaled(kernel))
        )
        self.coefficients = torch.nn.Parameter(rows.new_zeros(1 + self._widths.get("covariates", 0)))
        self._kriging: UniversalKriging | None = None
        self.to(rows)
        if likelihood == "gaussian":
            own.noise_covar.register_constraint("raw_noise", GreaterThan(0.0).to(rows))
            own.noise_covar.raw_noise_constraint.lower_bound.fill_(_NOISE_FLOOR * self._start_trend())
        elif self._is_gaussian:
            self._start_trend()
        started(self, overrules=False)

    @torch.no_grad()
    def _start_trend(self) -> float:
        """By ordinary least squares. Returns the mean square of the residuals."""
        _, design, offset = self._split(self.train_inputs[0])
        targets, lengths = self.train_targets - offset, design.norm(dim=0).clamp_min(1e-300)
        self.coefficients.copy_(torch.linalg.pinv(design / lengths) @ targets / lengths)
        square = (targets - design @ self.coefficients).square().mean().item()
        if square <= 1e-28 * targets.square().mean():
            raise ValueError(
                "y is constant, or the covariates give it exactly, so nothing is left for a GP to fit."
            )
        return square

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_kriging": None}

    def _split(self, rows: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The kernel's inputs, the design with its intercept, and the offset."""
        widths = [self._widths.get(name, 0) for name in ("x", "covariates", "offset")]
        x, covariates, offset = rows.split(widths, -1)
        constant = torch.ones_like(x[..., :1])
        part, axes = derivative_part(self.covar_module, tuple(range(widths[0]))) or (None, ())
        if isinstance(part, MeasurementKernel):  # a derivative of the intercept is zero
            _, partials, weights = split_rows(x[..., list(axes)], part.operators)
            constant = weights[..., [not each for each in partials]].sum(-1, True)
        return x, torch.cat([constant, covariates], -1), offset.sum(-1)

    def forward(self, rows: Tensor) -> MultivariateNormal:
        """The prior at rows (..., n, ·) that hold x, the covariates and the offset."""
        x, design, offset = self._split(rows)
        return MultivariateNormal(offset + design @ self.coefficients, self.covar_module(x))

    def __call__(self, rows: Any, **kwargs: Any) -> Any:
        rows = torch.as_tensor(rows).to(self.coefficients.dtype)
        if (rows.shape[-1] if rows.dim() > 1 else 1) != sum(self._widths.values()):
            raise ValueError(
                f"The model's inputs have the columns {self._widths}, side by side, but these have shape "
                f"{tuple(rows.shape)}. To give them apart, call `predict`."
            )
        return super().__call__(rows, **kwargs)

    def predict(self, x: Any, covariates: Any = None, offset: Any = None) -> MultivariateNormal:
        """The posterior of the latent function, with the uncertainty of the coefficients.

        For new targets, with their noise, call `model.likelihood` on it. It is differentiable by its
        arguments, not by the parameters. A frame's columns are matched by name.

        Args:
            x: (m, d), the new coordinates.
            covariates: (m, k), if the model has any.
            offset: (m,). The default is zero.
        """
        given = {"x": x, "covariates": covariates, "offset": offset}
        if (covariates is None) == bool(self._widths.get("covariates")):
            raise ValueError(
                "The model has covariates, so pass `covariates=` for the new rows too."
                if covariates is None
                else "The model was built without covariates, so it takes none."
            )
        parts = [
            as_columns(each, name, self._names.get(name)) for name, each in given.items() if each is not None
        ]
        require_same_rows(*parts)
        for each in parts:
            require_width(each, self._widths.get(each.argument, 1))
        values = {each.argument: each.values.to(self.coefficients.device) for each in parts}
        known = values.pop("offset", values["x"][:, :0]).sum(1)
        padding = (0, self._widths.get("offset", 0))
        points, design, _ = self._split(torch.nn.functional.pad(torch.cat(list(values.values()), 1), padding))
        mean = known + design @ self.coefficients.detach().double()
        if not len(mean):
            return MultivariateNormal(mean, torch.zeros(0, 0).to(mean), validate_args=False)

        kriging = self._conditioned()
        kriged, spread = kriging.mean_and_spread(torch.cat([points, self._uncertain(design)], 1))
        covariance = PosteriorCovariance(
            torch.cat([points, spread], 1),
            torch.zeros_like(known),
            known.new_zeros((), dtype=torch.int64),
            posteriors=(kriging.with_spread(),),
            guard=torch.clone,
            dtype=mean.dtype,
        )
        return MultivariateNormal(mean + kriged, covariance)

    def _uncertain(self, design: Tensor) -> Tensor:
        """The design's columns whose coefficients are unknown: all, unless they are frozen."""
        return design if self.coefficients.requires_grad else design[:, :0]

    def _conditioned(self) -> UniversalKriging:
        # What is kept must serve later calls, which may want gradients by their points.
        with torch.inference_mode(False), torch.no_grad():
            likelihood, targets = self.likelihood, self.train_targets
            if not self._is_gaussian:
                self._condition({})
                likelihood, targets = (
                    self.prediction_strategy.likelihood,
                    self.prediction_strategy.train_labels,
                )
            prior = self._get_train_prior_distribution(self.train_inputs)
            noisy = likelihood(prior, *self.train_inputs).lazy_covariance_matrix
            if not isinstance(noisy, NoisyKernelMatrix) or noisy.batch_shape or targets.dim() > 1:
                raise ValueError(
                    "`predict` needs a kernel that the sparse factor can take, and no batch. Call the model "
                    "itself, in eval mode."
                )
            data = (
                (targets - prior.mean).double(),
                self._uncertain(self._split(self.train_inputs[0])[1]).double(),
            )
            if self._kriging is None or not self._kriging.is_for(noisy, *data):
                self._kriging = UniversalKriging(noisy.detach().clone(), *data, self._widths["x"])
            return self._kriging

    # What `fit` asks, for its table.

    def _name_of(self, parameter: Parameter) -> str:
        """The last part of its name, unless two parameters would then share one."""
        names = [each.name for each in parameters_of(self)]
        short = [_RENAMED.get(last := name.rpartition(".")[2], last) for name in names]
        return short[names.index(parameter.name)] if len(set(short)) == len(short) else parameter.name

    def _shape_of(self, parameter: Parameter) -> torch.Size:
        is_vector = parameter.name.endswith(("coefficients", "lengthscale"))
        return (parameter.raw.flatten() if is_vector else parameter.raw.squeeze()).shape

    def _label_of(self, parameter: Parameter, index: int) -> str | None:
        """An entry's label from the columns' names, if it has one."""
        if parameter.raw is self.coefficients:
            names = self._names.get("covariates")
            return "intercept" if not index else names[index - 1] if names else f"covariate {index - 1}"
        if not (parameter.name.endswith("lengthscale") and parameter.raw.numel() > 1 and self._names["x"]):
            return None
        owner = self.get_submodule(parameter.name.rpartition(".")[0])
        axes = _axes_of(
            owner, self.covar_module, active_axes(self.covar_module, tuple(range(self._widths["x"])))
        )
        return f"{self._name_of(parameter)}[{self._names['x'][axes[index]]}]"


def _axes_of(wanted: Any, kernel: Kernel, axes: tuple[int, ...]) -> tuple[int, ...]:
    """The columns that a kernel inside this one sees."""
    if kernel is wanted:
        return axes
    return next(filter(None, (_axes_of(wanted, *child) for child in children(kernel, axes))), ())


def _scaled(kernel: Kernel) -> Kernel:
    """With a scale; in a sum, with one for each term."""
    if type(kernel) is kernels.AdditiveKernel and not all(map(has_scale, kernel.kernels)):
        return kernels.AdditiveKernel(*map(_scaled, kernel.kernels))
    return kernel if has_scale(kernel) else kernels.ScaleKernel(kernel)
