import pytest
from differential import Pair
from support import run_python

# A kernel that depends on all its points, evaluated before it is sliced; a new ν for a single point;
# a fantasy model whose prior is a dense tensor; and float32 on the dense fall-back.
ONCE_WRONG = [770, 818, 1243, 1963, 383, 667]


@pytest.mark.parametrize(
    "seed", [*range(20), *ONCE_WRONG, *(pytest.param(s, marks=pytest.mark.slow) for s in range(20, 150))]
)
def test_a_random_model_computes_what_the_unwrapped_one_does(seed):
    if Pair(seed).run() == "GPyTorch fails":
        pytest.skip("the unwrapped model raises, or gives NaN")


@pytest.mark.slow
def test_models_from_the_tutorials():
    """In a process of its own, because importing BoTorch changes GPyTorch's settings."""
    run_python("tests/gp/in_the_ecosystem.py")


@pytest.mark.slow
def test_every_acquisition_function_of_botorch():
    assert int(run_python("tests/gp/acquisition_functions.py").stdout.split()[-2]) > 50
