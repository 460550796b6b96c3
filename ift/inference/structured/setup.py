"""From the settings to a search, and the kernels that it is sure to need."""

import math

from ift.errors import InputError
from ift.inference.collocation.element import default_degree, global_element, spline_element
from ift.inference.collocation.kernels import element_kernels, row_kernels, unknown_kernels
from ift.inference.collocation.lane_steps import lanes_suit
from ift.inference.collocation.mesh import Mesh
from ift.inference.collocation.riccati import riccati_kernels
from ift.inference.numerics.compiled import compile_together
from ift.inference.problem import Problem
from ift.inference.search.ladder import LadderSearch
from ift.inference.search.scales import measured_states
from ift.inference.solver.flow import flow_kernel
from ift.inference.solver.steppers import dormand_prince
from ift.settings.basis import Basis
from ift.settings.beta import LEARNED, BetaSchedule
from ift.settings.structured import Structured


def ladder_search(problem: Problem, guide: Structured, basis: Basis, schedule: BetaSchedule) -> LadderSearch:
    spline, learning = basis.name in ("auto", "bspline"), schedule.name in LEARNED
    degree = basis.degree or default_degree(len(problem.model.states))
    element = spline_element(degree) if spline else global_element(basis)
    intervals = math.ceil(basis.size / (element.size - 1)) if spline and basis.size else None
    mesh = Mesh.coarsest(problem, element, intervals)
    if len(mesh) > guide.max_knots:
        raise InputError(
            f"guide.max_knots is {guide.max_knots}, but the measurements, inputs and doses need "
            f"{len(mesh)} knots. Raise it, or use part of the record with T."
        )
    most_knots = guide.max_knots if spline and basis.size is None else 0
    first = None if learning else schedule.start
    return LadderSearch(mesh, guide.starts, most_knots, schedule.beta or math.inf, first, learning)


def compile_kernels(search: LadderSearch) -> None:
    """The slowest first. Any other compiles when it is first called."""
    mesh, finite = search.coarsest, search.learning or search.last_beta < math.inf
    model = mesh.problem.model
    elements = element_kernels(model, mesh.element)
    rows, unknowns = row_kernels(model), unknown_kernels(model)
    kernels = [elements.joint, rows.joint, unknowns.joint, unknowns.plain]
    kernels += [elements.path, rows.path, rows.exact, elements.residual] * finite
    kernels += [elements.error, elements.jacobian] * mesh.element.collocates
    solver = [] if finite and measured_states(mesh.problem).all() else [flow_kernel(model, dormand_prince)]
    if finite and lanes_suit(mesh):
        lanes = riccati_kernels(model, mesh.element)
        solver = [lanes.backward, *solver, lanes.forward]
    compile_together([*solver, *(kernel.compiled for kernel in kernels)])
