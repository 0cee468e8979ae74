"""Quadrature, against closed forms and the divergence theorem."""

import math

import numpy as np
import pytest
from scipy.special import i1

from gpytorch_kolesky.pde._geometry import Ball, Box, Mesh, Polygon, graded, quadrature

SQUARE, CUBE = Box([0, 0], [1, 1]), Box([0, 0, 0], [1, 1, 1])
TETRAHEDRON = Mesh([[0, 0, 0], [1, 0, 0], [0, 1, 0], [0, 0, 1]], [[0, 1, 2, 3]])
E = math.e - 1


def exponential(rule):
    return rule.weights @ np.exp(rule.x[:, 0])


@pytest.mark.parametrize(
    ("place", "exact"),
    [
        (Box(0, 1) - Ball(0.5, 0.1), E - math.exp(0.6) + math.exp(0.4)),
        (Box(0, 1).boundary(), 1 + math.e),
        (SQUARE, E),
        (Box([0, 0], [0.61, 1]) | Box([0.37, 0], [1, 1]), E),
        (Box([0, 0], [0.513, 1]) | Box([0.513, 0], [1, 1]), E),
        ((Box([0, 0], [0.61, 1]) | Box([0.37, 0], [1, 1])).boundary(), 2 * E + 1 + math.e),
        (SQUARE - Box([0.317, 0.41], [1, 1]), E - 0.59 * (math.e - math.exp(0.317))),
        (Ball([0, 0], 0.5), math.pi * i1(0.5)),
        (SQUARE - Ball([0.3, 0.4], 0.01), E - math.exp(0.3) * 0.02 * math.pi * i1(0.01)),
        (Polygon([[0, 0], [1, 0], [0, 0.7]]), 0.7 * (E - 1)),
        (SQUARE.boundary(lambda x: x[:, 0] < 0.4321), 2 * math.exp(0.4321) - 1),
        (Ball([0, 0], 0.001).boundary(), 0.002 * math.pi * np.i0(0.001)),
        (CUBE, E),
        pytest.param(TETRAHEDRON, math.e - 2.5, marks=pytest.mark.slow),
        (Ball([0, 0, 0], 0.5), 4 * math.pi * (0.5 * math.cosh(0.5) - math.sinh(0.5))),
        (Ball([0, 0, 0], 0.5).boundary(lambda x: x[:, 0] > 0.1), math.pi * (math.exp(0.5) - math.exp(0.1))),
    ],
    ids=repr,
)
def test_an_exponential(place, exact):
    is_solid = getattr(place, "_domains", [place])[0]._region.dimension == 3
    rule = quadrature(place, 1 / (15 if is_solid and place is not TETRAHEDRON else 30))
    assert exponential(rule) == pytest.approx(exact, rel=1e-3 if is_solid else 1e-5)
    assert rule.normal is not None or place.contains(rule.x).all()


@pytest.mark.parametrize(
    ("d", "seed"), [*((2, seed) for seed in range(4)), pytest.param(3, 0, marks=pytest.mark.slow)]
)
def test_the_divergence_theorem_on_random_domains(d, seed):
    rng = np.random.default_rng(seed)
    domain = Box([0] * d, [1] * d) - Ball(rng.random(d), 0.3) | Ball(rng.random(d), 0.2)
    domain -= Box(corner := rng.random(d), corner + 0.3)
    spacing = graded(rng.random((1, d)), np.array([0.01]))
    inside, edge = (
        quadrature(place, 1 / (30 if d == 2 else 15), spacing) for place in (domain, domain.boundary())
    )
    wave = rng.normal(size=d)
    flux = edge.weights @ (np.exp(edge.x @ wave) * (edge.normal @ wave)) / (wave @ wave)
    assert inside.weights @ np.exp(inside.x @ wave) == pytest.approx(flux, rel=1e-5 if d == 2 else 2e-3)


def test_a_metric_changes_the_nodes_and_not_the_measure():
    slab, metric = Box([0, 1e6], [1, 1e6 + 3600]), np.array([[1, 0.3], [0, 1 / 3600]])
    assert exponential(quadrature(slab, 1 / 30, metric=metric)) == pytest.approx(3600 * E, rel=1e-5)
    top = quadrature(slab.boundary(lambda x: x[:, 1] == 1e6 + 3600), 1 / 30, metric=metric)
    assert exponential(top) == pytest.approx(E, rel=1e-5)
    assert (top.normal == [0, 1]).all()
