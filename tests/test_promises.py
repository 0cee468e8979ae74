"""What users rely on from one release to the next. Add to the fixtures; never change or remove one."""

import inspect

import pytest
import torch
from support import ROOT, WRAPPERS

import gpytorch_kolesky as gk
from benchmarks.common import Model, predict, scaled, wave
from gpytorch_kolesky import pde

FIXTURES = ROOT / "tests" / "fixtures"


def signature(function):
    own = inspect.signature(function)
    parameters = [parameter.replace(annotation=parameter.empty) for parameter in own.parameters.values()]
    return str(own.replace(parameters=parameters, return_annotation=own.empty))


def surface():
    """A line for each public name, and for each public member that we define on one."""
    made_by_us = {"InverseCholeskyLinearOperator", "VecchiaLinearOperator", "Solution", "AccuracyWarning"}
    for prefix, module in [("gk", gk), ("pde", pde)]:
        assert sorted(module.__all__) == sorted(name for name in vars(module) if not name.startswith("_"))
        for name in sorted(set(module.__all__) - {"pde"}):
            item = getattr(module, name)
            yield f"{prefix}.{name}{'' if name in made_by_us else signature(item)}"
            bases = inspect.getmro(item) if inspect.isclass(item) else []
            inherited = {member for base in bases if "kolesky" not in base.__module__ for member in dir(base)}
            for member in sorted(set(dir(item)) - inherited if bases else []):
                if not member.startswith("_"):
                    value = getattr(item, member)
                    yield f"{prefix}.{name}.{member}{signature(value) if callable(value) else ''}"
    yield f"pde.Solution.__call__{signature(pde.Solution.__call__)}"


def listed(name):
    return (FIXTURES / name).read_text(encoding="utf8").splitlines()


def test_the_public_surface():
    parts = ("surface-gk.txt", "surface-pde.txt", "surface-geometry.txt")
    assert sorted(surface()) == sorted(line for part in parts for line in listed(part))


@pytest.mark.parametrize("line", sorted({*listed("surface.txt"), *listed("release-0.2/surface.txt")}))
def test_a_released_call_keeps_its_meaning(line):
    """Released parameters keep their places and defaults, and new ones are optional."""
    name, parenthesis, rest = line.partition("(")
    item = eval(name, {"gk": gk, "pde": pde})
    if not parenthesis:
        return
    old, new = (inspect.signature(each).parameters for each in (eval(f"lambda {rest[:-1]}: 0"), item))
    positional = [key for key, each in old.items() if each.kind < each.KEYWORD_ONLY]
    assert list(new)[: len(positional)] == positional
    for key, parameter in old.items():
        assert new[key].kind == parameter.kind
        assert parameter.default in (parameter.empty, new[key].default)
    assert all(new[key].default is not inspect.Parameter.empty for key in set(new) - set(old))


def test_a_solution_in_format_1():
    """−Δu = v and v = 13·wave on a grid of spacing 1/8."""
    solution, x = pde.load(FIXTURES / "solution-format-1.pt"), torch.tensor([[0.3, 0.6], [0.85, 0.2]])
    assert solution.report.converged
    torch.testing.assert_close(solution["u"](x), wave(x), atol=3e-3, rtol=0)
    torch.testing.assert_close(solution["v"](x), 13 * wave(x), atol=2e-2, rtol=0)
    assert ((solution["u"].variance(x) > 0) & (solution["u"].variance(x) < 1e-4)).all()


@pytest.mark.parametrize("wrapper", WRAPPERS)
def test_a_released_state_dict(wrapper):
    """Of a model with lengthscales 0.4 and 0.7, output scale 2 and noise 0.05."""

    def model(wrap, lengthscales, scale, noise):
        kernel = gk.MeasurementKernel(
            scaled(2.5, lengthscales, ard_num_dims=2).initialize(outputscale=scale), [gk.D(), gk.D(0)]
        )
        return Model(rows, rows[:, 0], wrap(kernel), noise)

    rows = torch.rand(30, 4)
    loaded = model(wrapper, [1.0, 1.0], 1.0, 1.0)
    loaded.load_state_dict(torch.load(FIXTURES / "state-dict.pt", weights_only=True))
    expected = predict(model(lambda kernel: kernel, [0.4, 0.7], 2.0, 0.05), rows[:5] + 0.1)
    torch.testing.assert_close(predict(loaded, rows[:5] + 0.1), expected, rtol=1e-3, atol=1e-4)
