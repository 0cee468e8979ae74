"""Textbook problems on domains, with no option but `accuracy`. A warning fails a test."""

import logging
import math

import pytest
import torch
from scipy import special

import gpytorch_kolesky as gk
from benchmarks.common import SQUARE, rms, wave, wave_gradient
from benchmarks.domains.problems import scattered, traction
from gpytorch_kolesky import pde

FLOW = dict.fromkeys("uvp")


def side(domain, axis, at):
    return domain.boundary(lambda x: (x[:, axis] - at).abs() < 1e-9)


def laplace(domain):
    return pde.Interior(domain, lambda u, x: u.laplacian())


def error(solution, truth, domain):
    x = scattered(domain)[:2000]
    return rms(solution(x) - truth(x)) / float(truth(x).std())


def navier_stokes(viscosity):
    def residuals(u, v, p, x):
        momentum = [
            u.value * w.d(0) + v.value * w.d(1) + p.d(i) - viscosity * w.laplacian()
            for i, w in enumerate((u, v))
        ]
        return [*momentum, u.d(0) + v.d(1)]

    return residuals


@pytest.mark.parametrize(
    ("angle", "unit"),
    [(0.0, 1.0), pytest.param(0.4, 1e-3, marks=pytest.mark.slow)],
    ids=["upright", "turned"],
)
def test_no_flux_leaks_along_a_solids_inward_edge(angle, unit):
    """The bend of the next test, as a prism."""
    trimesh = pytest.importorskip("trimesh")
    corners = [[0, 0], [4, 0], [4, 1], [1, 1], [1, 4], [0, 4]]
    prism = trimesh.creation.extrude_triangulation(corners, [[0, 1, 2], [0, 2, 3], [0, 3, 4], [0, 4, 5]], 1.0)
    turn = torch.tensor(trimesh.transformations.rotation_matrix(angle, [1, 2, 3])[:3, :3])
    bend = pde.Mesh(unit * torch.tensor(prism.vertices) @ turn.T, prism.faces)
    inlet, outlet = (bend.boundary(lambda x, i=i: (x @ turn)[:, i] > (4 - 1e-7) * unit) for i in (0, 1))
    walls = pde.Neumann(bend.boundary() - inlet - outlet, value=0.0)
    conditions = [laplace(bend), pde.Neumann(inlet, value=1 / unit), pde.Dirichlet(outlet, 0.0), walls]
    found = pde.solve(conditions, accuracy=2e-2)(unit * torch.tensor([[3.5, 0.5, 0.3]]) @ turn.T).item()
    assert found == pytest.approx(6.5 - 2 * math.log(2) / math.pi, rel=5e-3)


def test_no_flux_leaks_at_an_insulated_bend():
    """By conformal mapping, the corner's square has the resistance 1 − 2 ln 2 / π."""
    strip = pde.Polygon([[0, 0], [4, 0], [4, 1], [1, 1], [1, 4], [0, 4]])
    inlet, outlet = side(strip, 0, 4), side(strip, 1, 4)
    walls = pde.Neumann(strip.boundary() - inlet - outlet, value=0.0)
    conditions = [laplace(strip), pde.Neumann(inlet, value=1.0), pde.Dirichlet(outlet, 0.0), walls]
    found = pde.solve(conditions, accuracy=5e-3)([[4.0, 0.5]]).item()
    assert found == pytest.approx(7 - 2 * math.log(2) / math.pi, rel=2e-3)


@pytest.mark.parametrize("upper", [1.0, 0.8], ids=["flush", "with a step at its mouth"])
def test_an_insulated_crack(upper):
    plate = pde.Polygon([[-1, -1], [1, -1], [1, 1], [-0.4, 1], [-upper, 1e-5], [0, 0], [-1, -1e-5]])
    faces = plate.boundary(lambda x: (x[:, 1].abs() < 2e-5) & (x[:, 0] <= 0))

    def truth(x):
        return x.norm(dim=1).sqrt() * torch.sin(torch.atan2(x[:, 1], x[:, 0]) / 2)

    conditions = [
        laplace(plate),
        pde.Neumann(faces, value=0.0),
        pde.Dirichlet(plate.boundary() - faces, truth),
    ]
    assert error(pde.solve(conditions, accuracy=5e-3), truth, plate) < 5e-3


def test_fluxes_alone_fix_all_but_a_constant_and_must_balance():
    def solve(excess):
        def flux(u, x, normal):
            return sum(normal[:, i] * (u.d(i) - wave_gradient(x)[:, i]) for i in (0, 1))

        equation = pde.Interior(SQUARE, lambda u, x: u.laplacian() + 13 * wave(x) + excess)
        return pde.solve([equation, pde.Boundary(SQUARE.boundary(), flux)])

    x = scattered(SQUARE)[:2000]
    assert (solve(0.0)(x) - wave(x)).std() < 1e-3 * wave(x).std()
    with pytest.warns(gk.AccuracyWarning, match="no solution"):
        solve(3.0)


def test_a_cylinder_with_its_axis():
    section = pde.Box([0, 0], [0.02, 0.05])

    def truth(x):
        return 300 + 20 * torch.special.i0(50 * x[:, 0]) * torch.cos(50 * x[:, 1])

    axis = side(section, 0, 0)
    equation = pde.Interior(section, lambda T, x: T.laplacian() + T.d(0) / x[:, 0])
    conditions = [equation, pde.Neumann(axis, value=0.0), pde.Dirichlet(section.boundary() - axis, truth)]
    assert error(pde.solve(conditions), truth, section) < 1e-3


def test_a_clamped_plate():
    """Timoshenko's 0.00126 qa⁴/D, to more digits."""
    equation = pde.Interior(SQUARE, lambda w, x: w.d(0, 0, 0, 0) + 2 * w.d(0, 0, 1, 1) + w.d(1, 1, 1, 1) - 1)
    clamp = [pde.Dirichlet(SQUARE.boundary(), 0.0), pde.Neumann(SQUARE.boundary(), value=0.0)]
    assert pde.solve([equation, *clamp], accuracy=1e-2)([[0.5, 0.5]]).item() == pytest.approx(
        1.26532e-3, 5e-3
    )


def test_a_channel_driven_by_its_pressures():
    channel = pde.Box([0, 0], [3, 1])
    inlet, outlet = side(channel, 0, 0), side(channel, 0, 3)
    conditions = [
        pde.Interior(channel, navier_stokes(0.5)),
        pde.Dirichlet(channel.boundary() - inlet - outlet, 0.0, field="u"),
        pde.Neumann(inlet | outlet, value=0.0, field="u"),
        pde.Dirichlet(channel.boundary(), 0.0, field="v"),
        pde.Dirichlet(inlet | outlet, lambda x: 12 - 4 * x[:, 0], field="p"),
    ]
    flow = pde.solve(conditions, kernel=FLOW, accuracy=1e-2)
    assert error(flow["u"], lambda x: 4 * x[:, 1] * (1 - x[:, 1]), channel) < 1e-2


@pytest.mark.slow
def test_kovasznay_flow():
    box, rate = pde.Box([-0.5, -0.5], [1, 1.5]), 20 - math.sqrt(400 + 4 * math.pi**2)
    truths = {
        "u": lambda x: 1 - torch.exp(rate * x[:, 0]) * torch.cos(2 * math.pi * x[:, 1]),
        "v": lambda x: rate / (2 * math.pi) * torch.exp(rate * x[:, 0]) * torch.sin(2 * math.pi * x[:, 1]),
        "p": lambda x: (1 - torch.exp(2 * rate * x[:, 0])) / 2,
    }
    walls = [pde.Dirichlet(box.boundary(), truths[name], field=name) for name in "uv"]
    conditions = [pde.Interior(box, navier_stokes(1 / 40)), *walls, pde.Dirichlet([[0, 0]], 0.0, field="p")]
    flow = pde.solve(conditions, kernel=FLOW, accuracy=1e-2)
    assert max(error(flow[name], truth, box) for name, truth in truths.items()) < 1e-2


@pytest.mark.slow
def test_a_pressurized_tube():
    """Lamé's solution, in plane strain, with nothing to hold the tube in place."""
    shear, lame, tube = 8e10, 1.2e11, pde.Ball([0, 0], 0.2) - pde.Ball([0, 0], 0.1)

    def navier(u, v, x):
        return [
            shear * w.laplacian() + (lame + shear) * (u.d(0, i) + v.d(1, i)) for i, w in enumerate((u, v))
        ]

    def loaded(u, v, x, normal):
        return traction(u, v, normal, shear, lame * (u.d(0) + v.d(1)) + 3e7 * (x.norm(dim=1) < 0.15))

    def truth(x):
        return 1e7 * x[:, 0] * (1 / (2 * (lame + shear)) + 0.04 / (2 * shear * x.square().sum(1)))

    conditions = [pde.Interior(tube, navier), pde.Boundary(tube.boundary(), loaded)]
    assert error(pde.solve(conditions, kernel=dict.fromkeys("uv"), accuracy=5e-3)["u"], truth, tube) < 5e-3


@pytest.mark.slow
def test_an_insulating_sphere_in_a_uniform_gradient():
    cube, ball = pde.Box([-1] * 3, [1] * 3), pde.Ball([0] * 3, 0.5)
    body = cube - ball
    hole = body.boundary(lambda x: x.norm(dim=1) < 0.6)

    def truth(x):
        return x[:, 0] * (1 + 0.5**3 / (2 * x.norm(dim=1) ** 3))

    conditions = [laplace(body), pde.Neumann(hole, value=0.0), pde.Dirichlet(body.boundary() - hole, truth)]
    assert error(pde.solve(conditions, accuracy=1e-2), truth, body) < 1e-2


def test_a_standing_wave_in_a_disc():
    disc = pde.Ball([0, 0], 1)

    def truth(x):
        return torch.from_numpy(special.j0(7 * x.norm(dim=1).numpy()) / special.j0(7))

    conditions = [
        pde.Interior(disc, lambda u, x: u.laplacian() + 49 * u.value),
        pde.Dirichlet(disc.boundary(), 1),
    ]
    assert error(pde.solve(conditions, accuracy=1e-2), truth, disc) < 1e-2


def test_the_gradient_of_a_nonlinear_solve():
    """With the conductivity 1 + cu, Kirchhoff's u + cu²/2 is harmonic."""
    c, x = torch.tensor(0.7, requires_grad=True), scattered(SQUARE)[:50]

    def truth(x):
        return ((1 + 2 * c * x[:, 0].exp() * x[:, 1].cos()).sqrt() - 1) / c

    def equation(u, x):
        return (1 + c * u.value) * u.laplacian() + c * (u.d(0) ** 2 + u.d(1) ** 2)

    solution = pde.solve([pde.Interior(SQUARE, equation), pde.Dirichlet(SQUARE.boundary(), truth)])
    found, expected = (torch.autograd.grad(own(x).sum(), c)[0] for own in (solution, truth))
    torch.testing.assert_close(found, expected, rtol=1e-4, atol=0)


def test_observations_on_a_domain_find_a_constant():
    x = scattered(SQUARE)[:30]
    conditions = [
        pde.Interior(SQUARE, lambda u, k, x: u.laplacian() + k.value * wave(x)),
        pde.Dirichlet(SQUARE.boundary(), wave, field="u"),
        pde.Observations(x, wave(x), noise=1e-8, field="u"),
    ]
    solution = pde.solve(conditions, kernel={"u": None, "k": pde.Constant()}, accuracy=1e-2)
    assert solution["k"](x[:1]).item() == pytest.approx(13, rel=1e-2)


def test_a_kernel_of_ones_own_gets_even_points_and_the_log_says_so(caplog):
    line = pde.Box([0], [1])
    conditions = [pde.Interior(line, lambda u, x: u.d(0, 0) + 8), pde.Dirichlet(line.boundary(), 0.0)]
    with caplog.at_level(logging.INFO, "gpytorch_kolesky"):
        solution = pde.solve(conditions, kernel=gk.MaternKernel(nu=3.5), accuracy=1e-2)
    assert solution([[0.5]]).item() == pytest.approx(1, rel=1e-2) and "points are even" in caplog.text


@pytest.mark.slow
def test_a_disc_cools():
    disc, root = pde.Ball([0, 0], 1), special.jn_zeros(0, 1).item()

    def truth(x, t=0.1):
        return torch.special.bessel_j0(root * x.norm(dim=1)) * math.exp(-(root**2) * t)

    (state,) = pde.evolve(
        lambda u, x, t: u.laplacian(),
        disc,
        [pde.Dirichlet(disc.boundary(), 0.0)],
        initial=lambda x: truth(x, 0.0),
        times=[0.1],
    )
    assert error(state, truth, disc) < 1e-3
