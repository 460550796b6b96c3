"""Each fast form against the dense textbook one."""

import numpy as np
import pytest

from ift.inference.collocation.element import global_element, spline_element
from ift.inference.collocation.inner import InnerSolver
from ift.inference.collocation.kernels import element_kernels
from ift.inference.collocation.mesh import Mesh
from ift.inference.collocation.partition import linearised_prior, log_partition
from ift.inference.collocation.steps import StartPrior, inner_system
from ift.inference.collocation.system import Point, joint_system, on_elements
from ift.inference.search.descent import Options, descend
from ift.settings.basis import Basis
from tests.inference.problems import AWKWARD, SPRING, simulated

HELD = np.arange(5) == 1  # the noise of AWKWARD


def dense(band):
    size, width = band.shape
    lower = sum(np.diag(band[: size - k, k], -k) for k in range(width))
    return lower + np.tril(lower, -1).T


@pytest.fixture(scope="module", params=["spline", "rbf"])
def awkward(request):
    problem = simulated(AWKWARD)[0]
    element = spline_element(3) if request.param == "spline" else global_element(Basis("rbf", size=7))
    return Mesh.coarsest(problem, element, 4)


def test_gradients_match_finite_differences(awkward):
    mesh, rng = awkward, np.random.default_rng(3)
    path, u = 1 + 0.1 * rng.standard_normal((1, *mesh.path_shape)), 0.3 * rng.standard_normal((1, 2, 5))
    u[:, 1, :3] = u[:, 0, :3]
    precision = np.array([[3.0, 7.0]])
    system = joint_system(mesh, path.copy(), u, precision)

    def energy(path, u):
        moved = joint_system(mesh, path, u, precision)
        return moved.path.energy.sum() + moved.prior.sum()

    for _ in range(4):
        path_step, u_step = 1e-6 * rng.standard_normal(path.shape), 1e-6 * rng.standard_normal(u.shape)
        u_step[:, 1, :3] = u_step[:, 0, :3]
        slope = (system.path.gradient.ravel() @ path_step.ravel()) + (system.gradient * u_step).sum()
        difference = (energy(path + path_step, u + u_step) - energy(path - path_step, u - u_step)) / 2
        assert difference == pytest.approx(slope, rel=1e-5)


@pytest.mark.parametrize("element", [spline_element(2), global_element(Basis("fourier", size=9))])
def test_the_matrix_is_the_hessian_where_the_model_is_linear(element):
    mesh = Mesh.coarsest(simulated(SPRING, T=2)[0], element, 2)
    rng = np.random.default_rng(4)
    path, u, precision = (
        rng.standard_normal((1, *mesh.path_shape)),
        np.zeros((1, 1, 4)),
        np.array([[5.0, 9.0]]),
    )
    path_step, u_step = rng.standard_normal(path.shape), np.array([[[0, 0, 0.3, -0.7]]])
    path_step[:, 0, 0], path_step[:, -1, 1:] = 0, 0
    here, there = (joint_system(mesh, path + s * path_step, u + s * u_step, precision) for s in (0, 1))
    cross = here.cross.reshape(-1, 4)
    change = dense(here.path.flat()[1][0]) @ path_step.ravel() + cross @ u_step.ravel()
    np.testing.assert_allclose((there.path.gradient - here.path.gradient).ravel(), change, atol=1e-8)
    change = cross.T @ path_step.ravel() + here.matrix[0, 0] @ u_step.ravel()
    np.testing.assert_allclose((there.gradient - here.gradient).ravel()[2:], change[2:], rtol=1e-7)


def test_log_partition_matches_the_whole_determinant_and_the_divergence():
    mesh = Mesh.coarsest(simulated(SPRING)[0], spline_element(3)).halved().halved()
    values = np.array([[[2.0, damping, 0, 0]] for damping in (0.2, 0.7)])
    point = Point(
        np.random.default_rng(5).standard_normal((2, *mesh.path_shape)), values, np.full((2, 2), 40.0)
    )
    least, half_log_determinant = linearised_prior(mesh, point)
    np.testing.assert_allclose(least, 0, atol=1e-4)
    np.testing.assert_allclose(log_partition(mesh, point), -half_log_determinant)
    # log Z = ½ ∫ div f dt + constant, and div f = −damping.
    assert np.diff(log_partition(mesh, point)[:, 0])[0] == pytest.approx(-0.5 * 20 / 2, rel=0.03)


def test_descent_reaches_a_path_that_solves_the_equations():
    mesh = Mesh.coarsest(simulated(AWKWARD)[0], spline_element(3))
    path, u = np.ones((1, *mesh.path_shape)), np.zeros((1, 2, 5))
    for beta in 10.0 ** np.arange(1, 8):
        found = descend(mesh, path, u, Options(beta, np.ones(2), HELD, tolerance=1e-4))
        path, u = found.path, found.u
    values = np.array([[mesh.problem.model.constrain(one)[0] for one in u[0]]])
    kernel = element_kernels(mesh.problem.model, mesh.element).residual
    assert found.converged.all()
    assert np.abs(on_elements(kernel, mesh, Point(path, values, np.ones((1, 2))))[0]).max() < 1e-4


@pytest.mark.parametrize(("degree", "beta", "free"), [(3, 5.0, False), (2, 5.0, True), (3, 1e7, True)])
def test_the_riccati_recursion_matches_the_banded_solver(degree, beta, free):
    mesh = Mesh.coarsest(simulated(AWKWARD)[0], spline_element(degree), 40)
    found = descend(mesh, np.ones((1, *mesh.path_shape)), np.zeros((1, 2, 5)), Options(5, np.ones(2), HELD))
    rng = np.random.default_rng(6)
    values = np.array([mesh.problem.model.constrain(one)[0] for one in found.u[0]])
    values = values * rng.uniform(0.9, 1.1, (70, 2, 5))
    point = Point(found.path.repeat(70, axis=0), values, beta * rng.uniform(1, 4, (70, 2)))
    marks = np.array([free, False])
    prior = StartPrior(marks, np.ones((2, 2)), marks * [[0.3], [-0.2]], marks * [[4.0], [2.0]])

    lanes, banded = (InnerSolver(mesh, prior, np.ones(2)) for _ in range(2))
    banded.in_lanes = False
    found, expected = lanes.solve(point, rng=rng), banded.solve(point)
    assert not found.stalled.any() and not expected.stalled.any()
    np.testing.assert_allclose(found.log_integral, expected.log_integral, atol=0.03)
    np.testing.assert_allclose(found.path[:, mesh.active], expected.path[:, mesh.active], atol=0.02)
    point = point._replace(path=found.path)
    (path, integral), (other_path, other_integral) = lanes.step(point), banded.step(point)
    np.testing.assert_allclose(path[:, mesh.active], other_path[:, mesh.active], atol=1e-6)
    np.testing.assert_allclose(integral, other_integral, atol=1e-4)
    if free:
        variance = np.linalg.inv(dense(inner_system(mesh, point.take([0]), prior).flat()[1][0]))[0, 0]
        for solver in (lanes, banded):
            starts = solver.solve(point.take(np.zeros(400, int)), rng=rng).start
            assert starts[:, 0, 0].var() == pytest.approx(variance, rel=0.22)
