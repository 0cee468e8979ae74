"""What each release stored opens whole, and gives that release's numbers."""

import pickle
import re

import pytest
import torch
from stored_models import MODELS, WRAPPERS, algebra, fantasy, loss, prediction
from support import ROOT

import gpytorch_kolesky as gk

FOLDERS = {release: ROOT / "tests" / "fixtures" / f"release-{release}" / "gp" for release in ("0.1", "0.2")}
NUMBERS = {release: torch.load(path / "numbers.pt", weights_only=True) for release, path in FOLDERS.items()}


def stored(release, name):
    return torch.load(FOLDERS[release] / f"{name}.pt", weights_only=False)


def files(pattern):
    """The release and the name of each stored file that matches."""
    return [
        (release, path.stem) for release in FOLDERS for path in sorted(FOLDERS[release].glob(f"{pattern}.pt"))
    ]


def assert_same(ours, released):
    torch.testing.assert_close(ours, released, rtol=1e-5, atol=1e-7)


@pytest.mark.parametrize(("release", "file"), files("*-state") + files("*-training") + files("*-predicted"))
def test_models(release, file):
    name, kind, form = file.split("-")
    model, numbers = stored(release, file), NUMBERS[release][f"{name}-{kind}"]
    if form == "state":
        state, model = model, MODELS[name](WRAPPERS[kind])
        for parameter in model.parameters():
            parameter.data.add_(1.0)
        model.load_state_dict(state)
    corrected = ("0.1", "measurements"), ("0.1", "gradients"), ("0.2", "learned_nu")
    if kind == "vecchia" and (release, name) in corrected:
        # These were approximate, and are now exact.
        assert_same(prediction(model), NUMBERS[release][f"{name}-exact"]["prediction"])
        torch.testing.assert_close(prediction(model), numbers["prediction"], rtol=0.1, atol=0.01)
    else:
        assert_same(prediction(model), numbers["prediction"])
    if (release, form) == ("0.1", "state"):  # a new model chooses a rank, which that release did not have
        model.covar_module._rank = 0 if kind == "vecchia" else None
    assert_same(loss(model), numbers["loss"])


@pytest.mark.parametrize(("release", "file"), files("*-fantasy"))
def test_a_model_that_has_predicted_can_still_fantasize(release, file):
    model = file.removesuffix("-fantasy")
    expected = NUMBERS[release][model]["fantasy"]
    assert_same(prediction(fantasy(stored(release, f"{model}-predicted"))), expected)
    assert_same(prediction(stored(release, file)), expected)


@pytest.mark.parametrize(("release", "name"), files("operator*"))
def test_operators_and_their_plans(release, name):
    content = stored(release, name)
    assert isinstance(content["matrix"], gk.VecchiaLinearOperator)
    assert_same(algebra(content["matrix"]), NUMBERS[release][name])
    again = gk.factorize(content["kernel"], content["x"], noise=0.1, sparsity=content["plan"])
    assert_same(algebra(again), NUMBERS[release][name])


@pytest.mark.parametrize(("release", "file"), files("*"))
def test_todays_pickles_hold_public_names_only(release, file):
    content = stored(release, file)
    if file.endswith(("predicted", "fantasy")):
        expected = prediction(content)
    names = re.findall(rb"c(gpytorch_kolesky\S*)\n(\S+)\n", written := pickle.dumps(content, protocol=2))
    assert {module for module, _ in names} <= {b"gpytorch_kolesky"}
    assert {name.decode() for _, name in names} <= set(gk.__all__)
    again = pickle.loads(written)
    if file.endswith(("predicted", "fantasy")):
        assert_same(prediction(fantasy(again)), prediction(fantasy(content)))
        assert_same(prediction(again), expected)
    elif file.startswith("operator"):
        assert_same(algebra(again["matrix"]), NUMBERS[release][file])
        refactored = gk.factorize(again["kernel"], again["x"], noise=0.1, sparsity=again["plan"])
        assert_same(algebra(refactored), NUMBERS[release][file])
