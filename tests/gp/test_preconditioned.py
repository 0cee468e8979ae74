import linear_operator
import pytest
import torch
from gpytorch import settings
from linear_operator.operators import AddedDiagLinearOperator

import gpytorch_kolesky as gk
from benchmarks.common import Model, dense, predict, regression, relative, scaled


@pytest.mark.parametrize(
    ("nu", "dim", "noise"),
    [(0.5, 1, 1e-6), (None, 1, 1e-6), (None, 3, 1e-6), (2.5, 20, 1e-6), (None, 20, 1.0)],
)
def test_the_defaults_serve_extremes(nu, dim, noise, iterative):
    reference = regression(1000, scaled(nu, 0.3 * dim**0.5), noise, dim)
    with dense():
        expected = reference.loss()
    assert abs(reference.wrapped(gk.PreconditionedKernel).loss() - expected) < 0.01


def test_a_prediction_ignores_the_rest_of_its_batch(iterative):
    model, x = regression(noise=1e-3).wrapped(gk.PreconditionedKernel), torch.rand(300, 2)
    torch.testing.assert_close(
        predict(model, x[:1]), [part[:1] for part in predict(model, x)], rtol=1e-6, atol=0
    )


def test_no_jump_past_800_points():
    model, x = regression(801, noise=1e-3), torch.rand(20, 2)
    (train,), y = model.train_inputs, model.train_targets
    train[-1] = 50.0  # too far away to matter
    fewer, more = (Model(train[:n], y[:n], gk.PreconditionedKernel(scaled(1.5)), 1e-3) for n in (800, 801))
    torch.testing.assert_close(predict(more, x), predict(fewer, x), rtol=1e-4, atol=1e-6)


def test_lbfgs_finds_the_dense_optimum(iterative):
    reference = regression(500)
    reference.covar_module.base_kernel.lengthscale = 0.7
    model = reference.wrapped(gk.PreconditionedKernel).fit(30)
    assert torch.equal(model.loss(), model.loss())
    with dense():
        assert model.loss() - reference.fit(30).loss() < 1e-3


def test_gpytorchs_own_cg_can_use_the_hook():
    kernel, x, v = scaled(1.5), torch.rand(900, 2), torch.randn(900, 1)
    with torch.no_grad():
        matrix = gk.PreconditionedKernel(kernel)(x).add_jitter(0.01)
        solve, preconditioner, logdet = matrix._preconditioner()
        torch.testing.assert_close(solve(preconditioner @ v), v)
        torch.testing.assert_close(logdet, preconditioner.to_dense().logdet())
        assert abs(preconditioner.zero_mean_mvn_samples(500).var() - 1.01) < 0.15
        solved = linear_operator.utils.linear_cg(matrix.matmul, v, preconditioner=solve, tolerance=1e-4)
        assert relative(matrix @ solved, v) < 1e-4
    assert not isinstance(matrix, AddedDiagLinearOperator)  # whose methods would drop the hook


def test_settings_are_honoured(cg_iterations, iterative):
    model = regression().wrapped(gk.PreconditionedKernel)

    def iterations(setting):
        cg_iterations.clear()
        with setting:
            model.loss()
        return sum(cg_iterations)

    usual = iterations(settings.debug(True))
    assert iterations(settings.cg_tolerance(0.1)) < usual < iterations(settings.cg_tolerance(1e-10))
    assert iterations(settings.max_preconditioner_size(0)) > 10 * usual
    assert iterations(settings.min_preconditioning_size(5000)) > 10 * usual
    assert (
        iterations(settings.max_cholesky_size(900))
        == iterations(settings.fast_computations(solves=False))
        == 0
    )
    with pytest.warns(gk.AccuracyWarning, match="relative residual of .*max_cg_iterations"):
        assert iterations(settings.max_cg_iterations(2)) == 2


def test_variances_at_many_points_never_form_their_block():
    model = regression(30).wrapped(gk.PreconditionedKernel)
    x = torch.rand(80_000, 2)
    torch.testing.assert_close(predict(model, x)[1][:5], predict(model, x[:5])[1])
    with pytest.raises(ValueError, match="GB"):
        _ = model(x).covariance_matrix
