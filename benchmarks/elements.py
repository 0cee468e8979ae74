"""The timed equations in finite elements.

Each function does what is not timed, and returns two more: one that solves, from the geometry on, and one
that turns its result into a function of points.
"""

import ngsolve as ng
import numpy as np
import skfem
import torch
from netgen.geom2d import unit_square
from ngsolve import div, dx, grad
from skfem import helpers

from .equations import elliptic_source


def _at_points(field):
    return lambda x: torch.tensor(field(field.space.mesh(*x.numpy().T))).squeeze(1)


def _on_all_threads(solve):
    def threaded():
        with ng.TaskManager():
            return solve()

    return threaded


def high_order_elliptic(order, maxh):
    """Four Newton steps in NGSolve. The source is given at the quadrature points."""

    def new_mesh():
        mesh = ng.Mesh(unit_square.GenerateMesh(maxh=maxh))
        return mesh, ng.GridFunction(ng.comp.IntegrationRuleSpace(mesh, order=order))

    def coordinate(axis):
        _, field = new_mesh()
        field.Interpolate(axis)
        return field.vec.FV().NumPy().copy()

    source = elliptic_source(torch.tensor(np.column_stack([coordinate(ng.x), coordinate(ng.y)]))).numpy()

    @_on_all_threads
    def solve():
        mesh, f = new_mesh()
        f.vec.FV().NumPy()[:] = source
        space = ng.H1(mesh, order=order, dirichlet=".*")
        (u, v), solution = space.TnT(), ng.GridFunction(space)
        load = ng.LinearForm(f * v * dx(intrules=f.space.GetIntegrationRules())).Assemble().vec
        form = ng.BilinearForm((grad(u) * grad(v) + u**3 * v) * dx, symmetric=True)
        for _ in range(4):
            form.AssembleLinearization(solution.vec)
            inverse = form.mat.Inverse(space.FreeDofs(), inverse="sparsecholesky")
            solution.vec.data += inverse * (load - form.Apply(solution.vec))
        return solution

    return solve, _at_points


def quadratic_elliptic(size):
    """Three Newton steps of scikit-fem's P2 elements, with size² unknowns."""

    def new_basis():
        line = np.linspace(0, 1, size // 2 + 1)
        return skfem.Basis(skfem.MeshTri.init_tensor(line, line), skfem.ElementTriP2())

    quadrature = np.asarray(new_basis().global_coordinates())
    f = elliptic_source(torch.tensor(quadrature.reshape(2, -1).T)).numpy().reshape(quadrature.shape[1:])

    def stiffness(u, v):
        return helpers.dot(helpers.grad(u), helpers.grad(v))

    jacobian = skfem.BilinearForm(lambda du, v, w: stiffness(du, v) + 3 * w.u**2 * du * v)
    residual = skfem.LinearForm(lambda v, w: stiffness(w.u, v) + (w.u**3 - f) * v)

    def solve():
        basis = new_basis()
        u = basis.zeros()
        for _ in range(3):
            now = basis.interpolate(u)
            system = jacobian.assemble(basis, u=now), residual.assemble(basis, u=now)
            u = u - skfem.solve(*skfem.condense(*system, D=basis.get_dofs()))
        return basis, u

    def at_points(result):
        basis, u = result
        return lambda x: torch.cat([torch.tensor(basis.probes(part.numpy().T) @ u) for part in x.split(50)])

    return solve, at_points


def taylor_hood_cavity(order, maxh):
    """Newton's method in NGSolve, until a step is below 1e-6 of the solution."""

    @_on_all_threads
    def solve():
        mesh = ng.Mesh(unit_square.GenerateMesh(maxh=maxh))
        space = ng.VectorH1(mesh, order=order, dirichlet=".*") * ng.H1(mesh, order=order - 1)
        ((u, p), (v, q)), flow = space.TnT(), ng.GridFunction(space)
        flow.components[0].Set(ng.CF((8 * ng.x * (1 - ng.x), 0)), definedon=mesh.Boundaries("top"))
        stokes = 0.01 * ng.InnerProduct(grad(u), grad(v)) - div(u) * q - div(v) * p - 1e-8 * p * q
        form = ng.BilinearForm((stokes + (grad(u) * u) * v) * dx)
        for _ in range(20):
            form.AssembleLinearization(flow.vec)
            step = (form.mat.Inverse(space.FreeDofs(), inverse="umfpack") * form.Apply(flow.vec)).Evaluate()
            flow.vec.data -= step
            if step.Norm() < 1e-6 * flow.vec.Norm():
                return flow.components[0]
        raise RuntimeError("Newton's method did not converge.")

    return solve, _at_points
