"""Data as people have it, and models as people handle them."""

import copy
import io
import pickle
import threading
from concurrent.futures import ThreadPoolExecutor

import gpytorch
import pytest
import torch
from support import WRAPPERS, assert_predicts_like, run_python

import gpytorch_kolesky as gk
from benchmarks.common import Model, dense, draw, predict, regression, scaled

pytestmark = [pytest.mark.parametrize("wrapper", WRAPPERS), pytest.mark.usefixtures("iterative")]


@pytest.mark.parametrize(
    ("unit", "origin"),
    [([3e3, 3e3], [550_000.0, 7_820_000.0]), ([1e-9, 1e-9], [0.0, 0.0]), ([1e-4, 1e5], [0.0, 0.0])],
)
def test_units(wrapper, unit, origin):
    reference, x, unit, origin = regression(300), torch.rand(20, 2), torch.tensor(unit), torch.tensor(origin)
    kernel = wrapper(scaled(1.5, 0.3 * unit, ard_num_dims=2))
    model = Model(reference.train_inputs[0] * unit + origin, reference.train_targets, kernel)
    torch.testing.assert_close(model.loss(), reference.wrapped(wrapper).loss(), rtol=1e-6, atol=0)
    assert_predicts_like(model, reference, x * unit + origin, reference_x=x)


CLOUDS = {
    "repeats": lambda x: x[:7].repeat(40, 1),
    "near repeats": lambda x: x[:7].repeat(40, 1) + 1e-10 * x[:280],
    "sorted": lambda x: x[x[:, 0].argsort()],
    "line": lambda x: x[:, :1] * torch.tensor([1.0, 0.5]),
    "constant column": lambda x: x * torch.tensor([1.0, 0.0]),
    "clusters": lambda x: x[:6].repeat(50, 1) + 1e-3 * x,
    "one point": lambda x: x[:1],
    "two points": lambda x: x[:2],
    "three points": lambda x: x[:3],
    "strided": lambda x: x.T.contiguous().T[::2],
    "vector": lambda x: x[:, 0],
}


@pytest.mark.parametrize("name", CLOUDS)
def test_awkward_clouds(wrapper, name):
    x = CLOUDS[name](torch.rand(300, 2))
    reference = Model(x, draw(scaled(), x), scaled())
    model = reference.wrapped(wrapper)
    with dense():
        expected = reference.loss()
    assert abs(model.loss() - expected) < 0.02
    assert model.gradient().isfinite().all()
    assert_predicts_like(model, reference, torch.cat([x[:3], torch.rand(20, *x.shape[1:])]))


def test_float32_comes_back(wrapper):
    reference, x = regression(300, noise=1e-4), torch.rand(20, 2)
    model = reference.wrapped(wrapper).float()
    assert model.loss().dtype == model.gradient().dtype == torch.float32
    assert [part.dtype for part in predict(model, x.float())] == [torch.float32] * 2
    assert_predicts_like(model, reference, x.float(), reference_x=x)


def test_integer_coordinates(wrapper):
    x, query = torch.randint(30, (200, 2)), torch.randint(30, (20, 2))
    reference = Model(x.double(), draw(scaled(1.5, 9.0), x.double()), scaled(1.5, 9.0))
    model = Model(x, reference.train_targets, wrapper(scaled(1.5, 9.0)))
    assert_predicts_like(model, reference, query, reference_x=query.double())


def through_file(model):
    file = io.BytesIO()
    torch.save(model, file)
    return torch.load(io.BytesIO(file.getvalue()), weights_only=False)


@pytest.mark.parametrize(
    "duplicate", [copy.deepcopy, lambda model: pickle.loads(pickle.dumps(model)), through_file]
)
def test_copies(wrapper, duplicate):
    model, x = regression(200).wrapped(wrapper), torch.rand(5, 2)
    loss, expected = model.loss(), predict(model, x)
    twin = duplicate(model)
    torch.testing.assert_close(predict(twin, x), expected)
    torch.testing.assert_close(twin.train().loss(), loss)


@pytest.mark.parametrize("change", ["state", "unwrapped state", "data", "size", "targets", "setter", "dtype"])
def test_no_cache_goes_stale(wrapper, change):
    reference, x = regression(200, scaled(1.5, [0.3, 0.3], ard_num_dims=2)), torch.rand(20, 2)
    model = reference.wrapped(wrapper)
    model.loss(), predict(model, x)
    if change in ("state", "unwrapped state", "setter"):
        reference.covar_module.base_kernel.lengthscale = torch.tensor([0.05, 2.0])
        if change == "setter":
            model.covar_module.base_kernel.lengthscale = torch.tensor([0.05, 2.0])
        else:
            model.load_state_dict(
                (reference.wrapped(wrapper) if change == "state" else reference).state_dict()
            )
    elif change == "dtype":
        model.float()
        assert predict(model, x.float())[0].dtype == torch.float32
        model.double()
    else:
        other = regression(150 if change == "size" else 200)
        if change == "targets":
            other.train_targets = draw(reference.covar_module, *reference.train_inputs)
        for each in (model, reference):
            each.set_train_data(
                None if change == "targets" else other.train_inputs, other.train_targets, strict=False
            )
    assert_predicts_like(model, reference, x)
    torch.testing.assert_close(model.train().loss(), reference.wrapped(wrapper).loss(), rtol=1e-5, atol=1e-6)


def test_inference_mode_leaves_the_model_trainable_and_differentiable(wrapper):
    reference, x = regression(200), torch.rand(600, 2)
    model = reference.wrapped(wrapper)
    with torch.inference_mode():
        loss = model.loss()
        variance = model.eval()(x.clone()).variance
    prediction = model(x.requires_grad_())
    torch.testing.assert_close(prediction.variance, variance)
    assert torch.autograd.grad((prediction.mean + prediction.variance).sum(), x)[0].isfinite().all()
    torch.testing.assert_close(model.train().loss(), loss)
    assert model.gradient().isfinite().all()


def test_threads(wrapper):
    model, x = regression(300).wrapped(wrapper), torch.rand(10, 2)
    expected, barrier = predict(model, x), threading.Barrier(3)

    def work(twin):
        barrier.wait()
        return predict(twin, x)

    with ThreadPoolExecutor(3) as pool:
        torch.testing.assert_close(
            list(pool.map(work, [copy.deepcopy(model) for _ in range(3)])), 3 * [expected]
        )
    assert gpytorch.settings.lazily_evaluate_kernels.on()


def test_mistakes_leave_the_model_usable(wrapper):
    model = regression(100).wrapped(wrapper)
    (x,), y, loss = model.train_inputs, model.train_targets, model.loss()
    with pytest.raises(ValueError, match="test points must be finite"):
        model.eval()(torch.tensor([[0.0, torch.nan]]))
    model.set_train_data(x.clone().index_fill_(0, torch.tensor([3]), torch.inf), y)
    with pytest.raises(ValueError, match="inputs must be finite"):
        model.train().loss()
    model.set_train_data(x, y[:-1], strict=False)
    with pytest.raises(ValueError, match="targets"):
        model.eval()(x[:3])
    with pytest.raises(RuntimeError, match="must match"):  # GPyTorch subtracts the mean before we are asked
        model.train().loss()
    model.set_train_data(x, y, strict=False)
    assert model.train().loss() == loss


def test_a_mean_that_does_not_match_the_rows(wrapper):
    x = torch.rand(60, 2)
    with pytest.raises(ValueError, match="180 rows"):
        Model(x, x[:, 0], wrapper(gk.GradKernel(scaled()))).loss()


@pytest.mark.filterwarnings("ignore:Very small noise")
def test_noise_free_repeats(wrapper):
    x = torch.rand(40, 2).repeat(2, 1)
    likelihood = gpytorch.likelihoods.FixedNoiseGaussianLikelihood(torch.zeros(80))
    model = Model(x, x.sum(1), wrapper(scaled()), likelihood=likelihood)
    torch.testing.assert_close(predict(model, x[:5])[0], x[:5].sum(1), atol=1e-3, rtol=0)
    model.set_train_data(targets=x.sum(1) + (torch.arange(80) == 47))
    for attempt in (lambda: model.train().loss(), lambda: model.eval()(x[:3])):
        with pytest.raises(ValueError, match=r"7 and 47 are repeats.*conflict"):
            attempt()


def test_a_script_still_reaches_its_kernels_attributes(wrapper):
    model = regression(20).wrapped(wrapper)
    kernel = model.covar_module.kernel
    model.covar_module.outputscale = 3.0
    model.initialize(**{"covar_module.base_kernel.lengthscale": 0.7})
    assert model.covar_module.base_kernel is kernel.base_kernel
    assert (kernel.outputscale.item(), kernel.base_kernel.lengthscale.item()) == pytest.approx((3.0, 0.7))
    bare = wrapper(kernel.base_kernel)
    bare.lengthscale = 0.2
    assert bare.lengthscale.item() == kernel.base_kernel.lengthscale.item() == pytest.approx(0.2)


def test_bad_options(wrapper):
    for make in (
        lambda: wrapper("rbf"),
        lambda: wrapper(scaled(), sparsity=30),
        lambda: wrapper(wrapper(scaled())),
    ):
        with pytest.raises((TypeError, ValueError), match=r"GPyTorch kernel|Neighbors|already wrapped"):
            make()


@pytest.mark.slow
def test_botorch(wrapper):
    """In a process of its own, because importing BoTorch changes GPyTorch's settings."""
    run_python("tests/gp/with_botorch.py", wrapper.__name__)
