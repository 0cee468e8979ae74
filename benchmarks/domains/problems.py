"""The problems. Each is a function of the folder of public data that returns a `Problem`.

Closed forms take the coordinates and a module of functions, so that torch and NGSolve share them.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from gpytorch_kolesky import pde

TEST_POINTS = 20_000
L_SHAPE = [[-1, -1], [1, -1], [1, 0], [0, 0], [0, 1], [-1, 1]]
SLIT = [[-1, -1], [1, -1], [1, -1e-3], [0, 0], [1, 1e-3], [1, 1], [-1, 1]]
STEP = [[-1, 0], [0, 0], [0, -1], [10, -1], [10, 1], [-1, 1]]
WIDTH = 0.01  # of the front and of the layer
INCLUSION, CONTRAST = 0.5, 1000.0
YOUNG, POISSON, WEIGHT, LENGTH, DEPTH = 2e11, 0.3, 7.7e4, 1.0, 0.1
SHEAR, LAME = YOUNG / 2 / (1 + POISSON), YOUNG * POISSON / (1 - POISSON**2)  # in plane stress
VISCOSITY = 0.02  # Re = 100, by the inlet's mean speed of 1 and the channel's height of 2


@dataclass(frozen=True)
class Problem:
    """Conditions for `pde.solve`, and how its answer is judged.

    Attributes:
        goal: the relative RMS error to reach.
        x: the points (n, d) where it is measured.
        truth: the values there, (n, k); or None, where the reference is a fine solve by NGSolve.
        read: gives a solution's values (n, k) at x.
    """

    conditions: list[Any]
    goal: float
    x: Tensor
    truth: Tensor | None = None
    kernel: dict[str, None] | None = None
    read: Callable[[pde.Solution, Tensor], Tensor] = field(default=lambda solution, x: solution(x)[:, None])


def scattered(domain: Any) -> Tensor:
    """Uniformly random points, which unlike a sample's come as near the boundary as any."""
    edge = domain.sample(500).boundary
    x = np.random.default_rng(0).uniform(edge.amin(0), edge.amax(0), (TEST_POINTS, edge.shape[1]))
    return torch.from_numpy(x)[domain.contains(x)]


def at(formula: Callable[..., Tensor]) -> Callable[[Tensor], Tensor]:
    return lambda x: formula(*x.T, torch)


def with_closed_form(domain: Any, formula: Callable[..., Tensor], goal: float, *conditions: Any) -> Problem:
    x = scattered(domain)
    return Problem(list(conditions), goal, x, at(formula)(x)[:, None])


def harmonic(domain: Any) -> Any:
    return pde.Interior(domain, lambda u, x: u.laplacian())


def corner_mode(x, y, m):
    """r^⅔ sin ⅔θ, with θ from the positive y axis."""
    return (x * x + y * y) ** (1 / 3) * m.sin(2 / 3 * (m.atan2(x - y, -x - y) + 0.75 * math.pi))


def slit_mode(x, y, m):
    """r^½ sin ½θ, with θ from 0 to 2π."""
    return (x * x + y * y) ** 0.25 * m.cos(m.atan2(-y, -x) / 2)


def edge_mode(x, y, m):
    """r^½ cos ½θ."""
    return (x * x + y * y) ** 0.25 * m.cos(m.atan2(y, x) / 2)


def front_height(x, y, m):
    """tanh s, for the distance s, in widths, from a circle around (−0.1, −0.2)."""
    return 1 - 2 / (1 + m.exp(2 * (m.sqrt((x + 0.1) ** 2 + (y + 0.2) ** 2) - 0.8) / WIDTH))


def front_laplacian(x, y, m):
    u, r = front_height(x, y, m), m.sqrt((x + 0.1) ** 2 + (y + 0.2) ** 2)
    return (1 - u * u) * (1 / (r * WIDTH) - 2 * u / WIDTH**2)


def layer_height(x, y, m):
    """Solves u_x = WIDTH·Δu."""
    root = math.hypot(1 / (2 * WIDTH), math.pi)
    return m.sin(math.pi * y) * (m.exp((0.5 / WIDTH - root) * x) - m.exp((0.5 / WIDTH + root) * (x - 1)))


def in_inclusion(x, y, m):
    return 2 / (1 + CONTRAST) * x


def around_inclusion(x, y, m):
    return x * (1 + (1 - CONTRAST) / (1 + CONTRAST) * INCLUSION**2 / (x * x + y * y))


def part_temperature(x, y, z, m):
    """Solves Δu = −1."""
    return m.exp(x / 2) * m.sin(y / 2 + 0.3) - z * z / 2


def part_gradient(x, y, z, m):
    return [m.exp(x / 2) * m.sin(y / 2 + 0.3) / 2, m.exp(x / 2) * m.cos(y / 2 + 0.3) / 2, -z]


def l_shape(data: Path) -> Problem:
    domain = pde.Polygon(L_SHAPE)
    walls = pde.Dirichlet(domain.boundary(), at(corner_mode))
    return with_closed_form(domain, corner_mode, 2e-4, harmonic(domain), walls)


def l_shape_loaded(data: Path) -> Problem:
    """−Δu + u = 1, against the file of Lu et al. in DeepXDE.

    Despite its name, that is the equation which the file solves: finite elements match it to 6e-5 with the
    term u, and to 10% without.
    """
    domain, file = pde.Polygon(L_SHAPE), np.load(data / "Poisson_Lshape.npz")
    known = np.isfinite(file["y_ref"][:, 0])
    equation = pde.Interior(domain, lambda u, x: -u.laplacian() + u.value - 1)
    conditions = [equation, pde.Dirichlet(domain.boundary(), 0.0)]
    return Problem(
        conditions, 3e-3, *(torch.tensor(file[key][known]).double() for key in ("X_test", "y_ref"))
    )


def slit(data: Path) -> Problem:
    domain = pde.Polygon(SLIT)
    walls = pde.Dirichlet(domain.boundary(), at(slit_mode))
    return with_closed_form(domain, slit_mode, 2e-3, harmonic(domain), walls)


def change_of_condition(data: Path) -> Problem:
    domain = pde.Box([-1, 0], [1, 1])
    insulated = domain.boundary(lambda x: (x[:, 1] < 1e-9) & (x[:, 0] > 0))
    held = pde.Dirichlet(domain.boundary() - insulated, at(edge_mode))
    return with_closed_form(
        domain, edge_mode, 2e-3, harmonic(domain), held, pde.Neumann(insulated, value=0.0)
    )


def front(data: Path) -> Problem:
    domain = pde.Box([0, 0], [1, 1])
    equation = pde.Interior(domain, lambda u, x: u.laplacian() - at(front_laplacian)(x))
    walls = pde.Dirichlet(domain.boundary(), at(front_height))
    return with_closed_form(domain, front_height, 2e-3, equation, walls)


def layer(data: Path) -> Problem:
    domain = pde.Box([0, 0], [1, 1])
    equation = pde.Interior(domain, lambda u, x: u.d(0) - WIDTH * u.laplacian())
    walls = pde.Dirichlet(domain.boundary(), at(layer_height))
    return with_closed_form(domain, layer_height, 2e-3, equation, walls)


def inclusion(data: Path) -> Problem:
    """A disc that conducts a thousand times better than the square around it, in a uniform gradient."""
    square, disc = pde.Box([-1, -1], [1, 1]), pde.Ball([0, 0], INCLUSION)
    matrix = square - disc

    def joined(a, b, x, normal):
        return [a.value - b.value, sum(normal[:, i] * (CONTRAST * a.d(i) - b.d(i)) for i in range(2))]

    def read(solution, x):
        values, inside = torch.empty(len(x), 1, dtype=x.dtype), disc.contains(x)
        values[inside, 0], values[~inside, 0] = solution["disc"](x[inside]), solution["matrix"](x[~inside])
        return values

    conditions = [
        pde.Interior(disc, lambda a, x: a.laplacian(), field="disc"),
        pde.Interior(matrix, lambda b, x: b.laplacian(), field="matrix"),
        pde.Boundary(disc.boundary(), joined),
        pde.Dirichlet(matrix.boundary() - disc.boundary(), at(around_inclusion), field="matrix"),
    ]
    x = scattered(square)
    truth = torch.where(disc.contains(x), at(in_inclusion)(x), at(around_inclusion)(x))
    return Problem(conditions, 2e-3, x, truth[:, None], {"disc": None, "matrix": None}, read)


def cantilever(data: Path) -> Problem:
    """The tip of a clamped steel strip, under its own weight."""
    strip = pde.Box([0, 0], [LENGTH, DEPTH])
    wall = strip.boundary(lambda x: x[:, 0] < 1e-9)

    def navier(u, v, x):
        return [
            SHEAR * u.laplacian() + (LAME + SHEAR) * (u.d(0, 0) + v.d(0, 1)),
            SHEAR * v.laplacian() + (LAME + SHEAR) * (u.d(0, 1) + v.d(1, 1)) - WEIGHT,
        ]

    conditions = [
        pde.Interior(strip, navier),
        pde.Dirichlet(wall, 0.0, field="u"),
        pde.Dirichlet(wall, 0.0, field="v"),
        pde.Boundary(
            strip.boundary() - wall, lambda u, v, x, n: traction(u, v, n, SHEAR, LAME * (u.d(0) + v.d(1)))
        ),
    ]
    tip = torch.tensor([[LENGTH, DEPTH / 2]], dtype=torch.float64)
    return Problem(conditions, 1e-2, tip, None, {"u": None, "v": None}, lambda s, x: s["v"](x)[:, None])


def traction(u: Any, v: Any, normal: Tensor, shear: float, isotropic: Tensor) -> list[Tensor]:
    """σ·n, for σ = isotropic·I + shear·(∇u + ∇uᵀ)."""
    xx, yy, xy = isotropic + 2 * shear * u.d(0), isotropic + 2 * shear * v.d(1), shear * (u.d(1) + v.d(0))
    return [xx * normal[:, 0] + xy * normal[:, 1], xy * normal[:, 0] + yy * normal[:, 1]]


def step(data: Path) -> Problem:
    """The velocity behind a backward-facing step, with a traction-free outlet."""
    channel = pde.Polygon(STEP)
    inlet, outlet = channel.boundary(lambda x: x[:, 0] == -1), channel.boundary(lambda x: x[:, 0] == 10)

    def navier_stokes(u, v, p, x):
        return [
            u.value * u.d(0) + v.value * u.d(1) + p.d(0) - VISCOSITY * u.laplacian(),
            u.value * v.d(0) + v.value * v.d(1) + p.d(1) - VISCOSITY * v.laplacian(),
            u.d(0) + v.d(1),
        ]

    conditions = [
        pde.Interior(channel, navier_stokes),
        pde.Dirichlet(inlet, lambda x: 6 * x[:, 1] * (1 - x[:, 1]), field="u"),
        pde.Dirichlet(channel.boundary() - inlet - outlet, 0.0, field="u"),
        pde.Dirichlet(channel.boundary() - outlet, 0.0, field="v"),
        pde.Boundary(outlet, lambda u, v, p, x, n: traction(u, v, n, VISCOSITY, -p.value)),
    ]
    fields = {"u": None, "v": None, "p": None}
    return Problem(
        conditions,
        1e-2,
        scattered(channel),
        None,
        fields,
        lambda s, x: torch.stack([s["u"](x), s["v"](x)], 1),
    )


def annulus(data: Path) -> Problem:
    mesh = pde.Mesh.read(data / "annulus.msh")
    walls = [pde.Dirichlet(mesh.boundary("inter"), 1.0), pde.Dirichlet(mesh.boundary("exter"), 0.0)]
    return Problem([harmonic(mesh), *walls], 2e-3, scattered(mesh))


def insulated_beams(data: Path) -> Problem:
    """A frame that is heated throughout, and cooled only where it is fixed."""
    mesh = pde.Mesh.read(data / "beams.msh")
    conditions = [
        pde.Interior(mesh, lambda u, x: u.laplacian() + 1),
        pde.Dirichlet(mesh.boundary("fixed"), 0.0),
        pde.Neumann(mesh.boundary() - mesh.boundary("fixed"), value=0.0),
    ]
    return Problem(conditions, 1e-2, scattered(mesh))


def _conduction(mesh: pde.Mesh, held: Any) -> Problem:
    """With the temperature given on one part, and the heat flux everywhere else."""

    def flux(u, x, normal):
        return sum(normal[:, i] * (u.d(i) - slope) for i, slope in enumerate(at(part_gradient)(x)))

    equation = pde.Interior(mesh, lambda u, x: u.laplacian() + 1)
    walls = pde.Dirichlet(held, at(part_temperature)), pde.Boundary(mesh.boundary() - held, flux)
    return with_closed_form(mesh, part_temperature, 1e-2, equation, *walls)


def beams(data: Path) -> Problem:
    mesh = pde.Mesh.read(data / "beams.msh")
    return _conduction(mesh, mesh.boundary("fixed"))


def machined_part(data: Path) -> Problem:
    mesh = pde.Mesh.read(data / "featuretype.stl")
    return _conduction(mesh, mesh.boundary(lambda x: x[:, 2] < 1e-6))


ON_SHAPES = [l_shape, slit, change_of_condition, front, layer, inclusion, cantilever, step]
ON_PUBLIC_DATA = [l_shape_loaded, annulus, beams, insulated_beams, machined_part]
