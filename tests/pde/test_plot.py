import sys

import matplotlib
import numpy as np
import pytest
import torch
from matplotlib import pyplot
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from gpytorch_kolesky.pde._geometry import Ball, Box, NodeGenerator, graded
from gpytorch_kolesky.pde._solution.plot import plot_field

PLATE = Box([-1, -1], [1, 1]) - Ball([-0.4, -0.4], 0.3) - Box([0.2, 0.2], [1, 1])
BLOCK = Box([-1, -1, -1], [1, 1, 1]) - Ball([0, 0, 0], 0.6)


def total(x):
    return x.sum(dim=1)


def cloud(points):
    return torch.cat([points.interior, points.boundary])


def draw(x, evaluate=total, **options):
    ax = FigureCanvasAgg(Figure(figsize=(4, 3))).figure.subplots()
    assert plot_field(evaluate, x, label="u", ax=ax, **options) is ax
    return ax


def painted(ax, x):
    """Whether the rendered picture has colour at each point."""
    ax.figure.canvas.draw()
    image = np.asarray(ax.figure.canvas.buffer_rgba())[::-1]
    column, row = ax.transData.transform(np.asarray(x)).astype(int).T
    return (image[row, column, :3] < 255).any(axis=1)


def random_cloud():
    x = torch.from_numpy(np.random.default_rng(0).uniform(-1, 1, (3000, 2)))
    return torch.cat([x[PLATE.contains(x)], PLATE.grid(0.02).boundary])


def test_a_line_breaks_between_intervals():
    x, y = (
        draw(cloud((Box(0, 1) | Box(1.2, 2)).grid(0.05)).flip(0), lambda x: x[:, 0] ** 2).lines[0].get_data()
    )
    assert (np.diff(x) > 0).all()
    np.testing.assert_array_equal(np.isnan(y), (x > 1) & (x < 1.2))
    np.testing.assert_allclose(y[~np.isnan(y)], x[~np.isnan(y)] ** 2)


@pytest.mark.parametrize("t", [np.random.default_rng(0).random(2000), np.linspace(0, 1, 50) ** 3, [0.0, 1.0]])
def test_a_line_through_uneven_points_is_unbroken(t):
    assert np.isfinite(draw(torch.tensor(t)[:, None]).lines[0].get_ydata()).all()


@pytest.mark.parametrize(
    "make", [lambda: cloud(PLATE.grid(0.05)), lambda: cloud(PLATE.sample(1000)), random_cloud]
)
@pytest.mark.parametrize("shift", [0.0, 7_820_000.0])
def test_holes_and_concavities_are_blank(make, shift):
    ax = draw(make() + shift)
    assert painted(ax, PLATE.grid(0.07).interior + shift).all()
    outside = Ball([-0.4, -0.4], 0.28) | Box([0.3, 0.3], [0.95, 0.95])
    assert not painted(ax, outside.grid(0.05).interior + shift).any()
    assert ax.get_aspect() == 1
    assert ax.collections[0].colorbar.ax.get_ylabel() == "u"


def test_a_graded_lattice_is_filled():
    square = Box([0, 0], [1, 1])
    assert painted(draw(cloud(square.grid(0.04)) ** 2), square.grid(0.02).interior).all()


@pytest.mark.parametrize(("axis", "at"), [(2, None), (0, 0.13), (1, 1.0), (-1, -1.0)])
def test_a_slice_is_blank_outside_the_cloud(axis, at):
    asked = []
    ax = draw(cloud(BLOCK.grid(0.125)), lambda x: asked.append(x) or total(x), axis=axis, at=at)
    assert (torch.cat(asked)[:, axis] == (at or 0)).all()
    assert painted(ax, (Box([-1, -1], [1, 1]) - Ball([0, 0], 0.6)).grid(0.09).interior).all()
    assert (painted(ax, Ball([0, 0], 0.5).grid(0.1).interior) == (at in (1, -1))).all()


def test_a_new_figure_is_made_and_not_shown(monkeypatch):
    monkeypatch.setattr(pyplot, "show", pytest.fail)
    backend = matplotlib.get_backend()
    ax = plot_field(total, cloud(PLATE.grid(0.2)), label="u")
    assert pyplot.fignum_exists(ax.figure.number)
    assert matplotlib.get_backend() == backend
    pyplot.close(ax.figure)


@pytest.mark.parametrize(
    ("x", "options", "message"),
    [
        (cloud(BLOCK.grid(0.25)), {"at": 1.1}, "outside"),
        (cloud(BLOCK.grid(0.25)), {"axis": 3}, "axis"),
        (cloud((Ball([0, 0, 0], 1) | Ball([0, 0, 4], 1)).grid(0.25)), {}, "outside"),
        (torch.eye(5, 4), {}, "4 dimensions"),
        (torch.eye(3, 2), {"at": 0.5}, "slice"),
        (torch.ones(9, 2), {}, "distinct"),
        (torch.arange(10.0).reshape(5, 2), {}, "on a line"),
    ],
)
def test_bad_input(x, options, message):
    with pytest.raises(ValueError, match=message):
        draw(x, **options)


def test_a_missing_matplotlib_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(ImportError, match=r"gpytorch-kolesky\[plot\]"):
        plot_field(total, torch.eye(3, 2), label="u")


@pytest.mark.parametrize("d", [2, 3])
def test_a_domain_shows_gaps_that_its_graded_points_do_not(d):
    domain = Box([0] * d, [1] * d) - Box([0.47, 0.3, -1][:d], [0.53, 2, 2][:d])
    spacing = graded(np.array([[0.47, 0.3, 0.5][:d]]), np.array([0.01]), slope=0.4)
    x = np.concatenate(
        [nodes.x for nodes in NodeGenerator([domain, domain.boundary()]).place(0.125, spacing)]
    )
    ax = draw(torch.from_numpy(x), domains=[domain])
    probes = np.random.default_rng(0).uniform(0.02, 0.98, (400, 2))
    assert painted(ax, probes[np.abs(probes[:, 0] - 0.5) > 0.05]).all()
    assert not painted(ax, [[0.5, 0.4], [0.5, 0.7], [0.5, 0.95]]).any()


def test_a_line_breaks_at_a_domain_s_narrow_gap():
    x = torch.linspace(0, 1, 11, dtype=torch.float64)[:, None]
    t, values = draw(x, domains=[Box(0, 0.5), Box(0.6, 1)]).lines[0].get_data()
    np.testing.assert_array_equal(np.isnan(values), (t > 0.5 + 1e-9) & (t < 0.6 - 1e-9))
