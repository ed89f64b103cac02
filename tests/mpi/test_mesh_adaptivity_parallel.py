import math
import signal

import pytest
from adaptive_problems import SQUARE, heated_wall, misses, wind_layer

from lrsg_mpi import Dirichlet, Flux, Interrupted, Mesh, Outflow, PDEProblem, Uniform, solve, verify


def test_a_wind_layer_is_resolved_across_a_checkpoint(comm, shared_path):
    problem, truth = wind_layer(order=2, nu=0.03)
    settings = {"accuracy": 0.05, "adapt_mesh": True, "comm": comm, "checkpoint": shared_path / "state"}
    meshes = []

    def stop_on_the_second_mesh(text, _fraction):
        meshes.extend([text] * text.startswith("mesh of"))
        if meshes and text.startswith("step"):
            signal.raise_signal(signal.SIGTERM)

    with pytest.raises(Interrupted):
        solve(problem, progress=stop_on_the_second_mesh, **settings)
    solution = solve(problem, **settings)
    assert solution.converged and max(misses(solution, truth).values()) <= solution.errors["total"] <= 0.05
    assert len(solution.nodes) < 1.4 * solution.n_x / comm.size


def test_regions_follow_and_the_result_holds_the_mesh(comm, shared_path):
    problem, truth = heated_wall(order=2)
    solution = solve(problem, accuracy=0.02, adapt_mesh=True, comm=comm)
    assert solution.converged and max(misses(solution, truth).values()) <= 0.02
    solution.save(shared_path / "out.h5")
    check = verify(shared_path / "out.h5", samples=0, comm=comm)
    assert check.passed and 0 < max(check.mesh_errors.quantities.values()) <= 1.1 * solution.errors["mesh"]


def test_the_energy_error_is_bounded(comm):
    problem = PDEProblem(
        Mesh.box(SQUARE, 3).with_order(2),
        diffusion="k",
        source=1,
        variables={"k": Uniform(1, 2)},
        boundary={"all": Dirichlet(0)},
    )
    solution = solve(problem, accuracy=0.03, adapt_mesh=True, comm=comm)
    error = math.sqrt(1 - solution.as_dict()["energy"] ** 2 / (0.0351442537 * math.log(2)))
    assert solution.converged and error <= solution.errors["total"] <= 0.03


def test_a_heater_between_the_nodes_gets_its_area(comm):
    problem = PDEProblem(
        Mesh.box(SQUARE, 3, "triangle"),
        variables={"q": Uniform(1, 2)},
        boundary={"heater": Flux("q", where="x == 0 and 0.4 < y < 0.47"), "right": Dirichlet(0)},
        quantities=[Outflow("loss", "right")],
    )
    solution = solve(problem, accuracy=0.05, adapt_mesh=True, comm=comm)
    loss = solution.quantities["loss"]
    assert solution.converged and abs(loss.mean() - 0.105) < 0.05 * loss.std()
