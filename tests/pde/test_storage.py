import copy
import pickle

import pytest
import torch
from gpytorch import kernels

from benchmarks.common import SQUARE, cubic, matern, scaled, wave
from gpytorch_kolesky import D, pde

POINTS = SQUARE.grid(0.1)


def assert_same(a, b):
    x = torch.rand(20, 2)
    assert a.report == b.report
    torch.testing.assert_close((a(x), a(x, D(1))), (b(x), b(x, D(1))), rtol=1e-8, atol=1e-8)
    torch.testing.assert_close(a.variance(x), b.variance(x), rtol=1e-3, atol=0)


def test_a_solution_comes_back_whole(tmp_path):
    kernel = scaled(3.5, [0.7, 0.9], ard_num_dims=2) + matern(None, 2.0, active_dims=[1])
    solution = cubic(POINTS, torch.tensor(1.0, requires_grad=True), kernel=kernel)
    solution.save(tmp_path / "a b é.pt")
    assert torch.load(tmp_path / "a b é.pt", weights_only=True)["format"] == 3
    assert [path.name for path in tmp_path.iterdir()] == ["a b é.pt"]
    for twin in (
        pde.load(str(tmp_path / "a b é.pt")),
        pickle.loads(pickle.dumps(solution)),
        copy.deepcopy(solution),
    ):
        assert_same(twin, solution)


def test_trends_scales_and_constants_come_back(tmp_path):
    conditions = [
        pde.Interior(POINTS.interior, lambda u, k, x: k.value * u.laplacian() + 13e3 * wave(x)),
        pde.Dirichlet(POINTS.boundary, lambda x: 300 + 20 * wave(x), field="u"),
        pde.Observations([[0.4, 0.1]], lambda x: 300 + 20 * wave(x), noise=1e-6, field="u"),
    ]
    solution = pde.solve(conditions, kernel={"u": None, "k": pde.Constant()})
    solution.save(tmp_path / "solution.pt")
    for twin in (pde.load(tmp_path / "solution.pt"), pickle.loads(pickle.dumps(solution))):
        for name in "uk":
            assert_same(twin[name], solution[name])


def test_other_kernels_need_pickle(tmp_path):
    solution = pde.solve([pde.Dirichlet(torch.rand(10, 2), wave)], kernel=kernels.RQKernel())
    with pytest.raises(ValueError, match="pickle"):
        solution.save(tmp_path / "solution.pt")
    assert_same(pickle.loads(pickle.dumps(solution)), solution)


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda content: content.update(format=4), "Upgrade"),
        (lambda content: content.pop("kind"), "no PDE solution"),
        (lambda content: content.pop("latent"), "damaged"),
        (lambda content: content["point_of_piece"].fill_(10**9), "damaged"),
        (lambda content: content["fields"][0]["point_of_row"].fill_(-5), "damaged"),
        (lambda content: content["jacobian_index"].fill_(10**9), "damaged"),
    ],
)
def test_damaged_files_are_refused(tmp_path, damage, message):
    path = tmp_path / "solution.pt"
    cubic(POINTS).save(path)
    content = torch.load(path)
    damage(content)
    torch.save(content, path)
    with pytest.raises(ValueError, match=message):
        pde.load(path)
    path.write_bytes(path.read_bytes()[:500])
    with pytest.raises(ValueError, match="damaged"):
        pde.load(path)


def test_a_flipped_bit_is_refused_or_harmless(tmp_path):
    path, x, refused = tmp_path / "solution.pt", torch.rand(20, 2), 0
    (solution := cubic(POINTS)).save(path)
    whole = path.read_bytes()
    for place in range(0, len(whole), len(whole) // 60):
        path.write_bytes(whole[:place] + bytes([whole[place] ^ 16]) + whole[place + 1 :])
        try:
            loaded = pde.load(path)
        except ValueError:
            refused += 1
        else:
            torch.testing.assert_close(loaded(x), solution(x), rtol=0, atol=1e-9)
    assert refused > 30


def test_a_file_saved_without_checksums_opens(tmp_path):
    serialization = pytest.importorskip("torch.utils.serialization")  # not in torch 2.5
    with serialization.config.patch({"save.compute_crc32": False}):
        (solution := cubic(POINTS)).save(tmp_path / "solution.pt")
    assert pde.load(tmp_path / "solution.pt").report == solution.report
