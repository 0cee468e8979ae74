"""The same problems in NGSolve: cubic elements, refined where the recovered flux differs most from their own.

Each function yields the solution on ever finer meshes, with its number of unknowns.
"""

import math
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import meshio
import ngsolve as ng
import numpy as np
from netgen import geom2d, meshing, stl
from ngsolve import dx, grad, x, y, z

from . import problems as p

ORDER = 3
REFINED = 0.25  # of the largest indicator
ZERO = ng.Parameter(0.0)  # NGSolve drops a plain zero, and then refuses the empty form
Solutions = Iterator[tuple[Any, ng.Mesh, int]]


def values(field: Any, mesh: ng.Mesh, points: np.ndarray) -> np.ndarray:
    """(n, k), and NaN at the points that a curved boundary's facets leave outside."""
    located = mesh(*points.T)
    inside = located["nr"] >= 0
    result = np.full((len(points), field.dim), np.nan)
    result[inside] = field(located[inside])
    return result


def polygon(vertices: list, size: float, names: list[str] | None = None) -> ng.Mesh:
    geometry = geom2d.SplineGeometry()
    numbers = [geometry.AppendPoint(*vertex) for vertex in vertices]
    for i, name in enumerate(names or ["wall"] * len(numbers)):
        geometry.Append(["line", numbers[i], numbers[(i + 1) % len(numbers)]], bc=name)
    return ng.Mesh(geometry.GenerateMesh(maxh=size))


def from_gmsh(path: Path, dimension: int) -> ng.Mesh:
    source, mesh = meshio.read(path, "gmsh"), meshing.Mesh(dim=dimension)
    mesh.AddPoints(np.ascontiguousarray(source.points))
    kinds = {"line": 1, "triangle": 2, "tetra": 3}
    body = mesh.AddRegion("body", dim=dimension)
    mesh.AddElements(dimension, body, source.cells_dict[list(kinds)[dimension - 1]].astype(np.int32))
    for name, (tag, own) in source.field_data.items():
        if own == dimension - 1:
            kind = list(kinds)[own - 1]
            cells = source.cells_dict[kind][source.cell_data_dict["gmsh:physical"][kind] == tag]
            mesh.AddElements(own, mesh.AddRegion(name, dim=int(own)), cells.astype(np.int32))
    if dimension == 3:  # the file lists only the named faces, and a flux needs the others too
        faces = source.cells_dict["tetra"][:, [[0, 2, 1], [0, 1, 3], [1, 2, 3], [0, 3, 2]]].reshape(-1, 3)
        listed = np.sort(np.r_[faces, source.cells_dict["triangle"]], 1)
        _, first, counts = np.unique(listed, axis=0, return_index=True, return_counts=True)
        mesh.AddElements(2, mesh.AddRegion("rest", dim=2), faces[first[counts == 1]].astype(np.int32))
    return ng.Mesh(mesh)


def refine(mesh: ng.Mesh, flux: Any) -> None:
    """Zienkiewicz and Zhu's indicator, with a flux whose normal part is continuous."""
    smooth = ng.GridFunction(ng.HDiv(mesh, order=ORDER - 1))
    smooth.Set(flux)
    errors = ng.Integrate((flux - smooth) ** 2, mesh, element_wise=True).NumPy()
    for element in mesh.Elements():
        mesh.SetRefinementFlag(element, bool(errors[element.nr] > REFINED * errors.max()))
    mesh.Refine()


def solve(space: Any, form: Any, load: Any, solution: Any, inverse: str = "sparsecholesky") -> None:
    matrix, right = ng.BilinearForm(form).Assemble().mat, ng.LinearForm(load).Assemble().vec
    solution.vec.data += matrix.Inverse(space.FreeDofs(), inverse=inverse) * (right - matrix * solution.vec)


def scalar(
    mesh: ng.Mesh,
    held: str,
    value: Any,
    *,
    source: Any = 0.0,
    k: Any = 1.0,
    decay: float = 0.0,
    wind: Any = None,
    flux: Any = None,
) -> Solutions:
    """−∇·(k∇u) + wind·∇u + decay·u = source, with u = value on `held` and ∂ₙu = flux·n elsewhere."""
    while True:
        space = ng.H1(mesh, order=ORDER, dirichlet=held)
        (u, v), solution = space.TnT(), ng.GridFunction(space)
        solution.Set(value, definedon=mesh.Boundaries(held))
        form = (k * grad(u) * grad(v) + decay * u * v) * dx
        load = (ZERO + source) * v * dx(bonus_intorder=4)
        if wind is not None:
            form += wind * grad(u) * v * dx
        if flux is not None:
            load += flux * ng.specialcf.normal(mesh.dim) * v * ng.ds
        solve(space, form, load, solution, "sparsecholesky" if wind is None else "umfpack")
        yield solution, mesh, space.ndof
        refine(mesh, k * grad(solution))


def on_square(formula: Callable[..., Any], **terms: Any) -> Solutions:
    return scalar(polygon([[0, 0], [1, 0], [1, 1], [0, 1]], 0.2), "wall", formula(x, y, ng), **terms)


def l_shape(data: Path) -> Solutions:
    return scalar(polygon(p.L_SHAPE, 0.4), "wall", p.corner_mode(x, y, ng))


def l_shape_loaded(data: Path) -> Solutions:
    return scalar(polygon(p.L_SHAPE, 0.4), "wall", 0.0, source=1.0, decay=1.0)


def slit(data: Path) -> Solutions:
    return scalar(polygon(p.SLIT, 0.4), "wall", p.slit_mode(x, y, ng))


def change_of_condition(data: Path) -> Solutions:
    mesh = polygon([[0, 0], [1, 0], [1, 1], [-1, 1], [-1, 0]], 0.4, ["insulated", *["wall"] * 4])
    return scalar(mesh, "wall", p.edge_mode(x, y, ng))


def front(data: Path) -> Solutions:
    return on_square(p.front_height, source=-p.front_laplacian(x, y, ng))


def layer(data: Path) -> Solutions:
    return on_square(p.layer_height, k=p.WIDTH, wind=ng.CF((1, 0)))


def inclusion(data: Path) -> Solutions:
    geometry = geom2d.SplineGeometry()
    geometry.AddRectangle((-1, -1), (1, 1), bc="wall")
    geometry.AddCircle((0, 0), p.INCLUSION, leftdomain=2, rightdomain=1, bc="interface")
    mesh = ng.Mesh(geometry.GenerateMesh(maxh=0.4))
    mesh.Curve(ORDER)
    return scalar(mesh, "wall", p.around_inclusion(x, y, ng), k=ng.CF([1.0, p.CONTRAST]))


def cantilever(data: Path) -> Solutions:
    corners = [[0, 0], [p.LENGTH, 0], [p.LENGTH, p.DEPTH], [0, p.DEPTH]]
    mesh = polygon(corners, p.DEPTH, ["free", "free", "free", "wall"])

    def stress(u: Any) -> Any:
        return 2 * p.SHEAR * ng.Sym(grad(u)) + p.LAME * ng.div(u) * ng.Id(2)

    while True:
        space = ng.VectorH1(mesh, order=ORDER, dirichlet="wall")
        (u, v), solution = space.TnT(), ng.GridFunction(space)
        solve(space, ng.InnerProduct(stress(u), grad(v)) * dx, -p.WEIGHT * v[1] * dx, solution)
        yield solution[1], mesh, space.ndof
        refine(mesh, stress(solution)[0, :])


def step(data: Path) -> Solutions:
    """Taylor–Hood elements, and Newton's method from Stokes flow."""
    mesh = polygon(p.STEP, 0.5, ["wall", "wall", "wall", "outlet", "wall", "inlet"])
    while True:
        space = ng.VectorH1(mesh, order=ORDER, dirichlet="wall|inlet") * ng.H1(mesh, order=ORDER - 1)
        ((u, pressure), (v, q)), solution = space.TnT(), ng.GridFunction(space)
        velocity = solution.components[0]
        velocity.Set(ng.CF((6 * y * (1 - y), 0)), definedon=mesh.Boundaries("inlet"))
        stokes = (
            2 * p.VISCOSITY * ng.InnerProduct(ng.Sym(grad(u)), grad(v)) - pressure * ng.div(v) - q * ng.div(u)
        )
        solve(space, stokes * dx, ZERO * q * dx, solution, "umfpack")
        form = ng.BilinearForm(space)
        form += (stokes + (grad(u) * u) * v) * dx
        ng.solvers.Newton(form, solution, maxerr=1e-8, inverse="umfpack", printing=False)
        yield velocity, mesh, space.ndof
        refine(mesh, grad(velocity)[0, :])


def annulus(data: Path) -> Solutions:
    mesh = from_gmsh(data / "annulus.msh", 2)
    return scalar(mesh, "inter|exter", mesh.BoundaryCF({"inter": 1.0}, default=0.0))


def _conduction(mesh: ng.Mesh, held: str) -> Solutions:
    gradient = ng.CF(tuple(p.part_gradient(x, y, z, ng)))
    return scalar(mesh, held, p.part_temperature(x, y, z, ng), source=1.0, flux=gradient)


def beams(data: Path) -> Solutions:
    return _conduction(from_gmsh(data / "beams.msh", 3), "fixed")


def insulated_beams(data: Path) -> Solutions:
    return scalar(from_gmsh(data / "beams.msh", 3), "fixed", 0.0, source=1.0)


def machined_part(data: Path) -> Solutions:
    source = stl.STLGeometry(str(data / "featuretype.stl")).GenerateMesh(meshing.meshsize.very_coarse)
    top: dict[int, float] = {}
    for face in source.Elements2D():
        top[face.index] = max(top.get(face.index, -math.inf), *(source[v].p[2] for v in face.vertices))
    for number, height in top.items():
        source.FaceDescriptor(number).bc = number
        source.SetBCName(number - 1, "base" if height < 1e-6 else "rest")
    return _conduction(ng.Mesh(source), "base")
