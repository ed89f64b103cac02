"""The flux's estimated error, its warning and its remedies, on strips whose flux is a harmonic mean."""

import meshio
import numpy as np
import pytest
from numpy.testing import assert_allclose

from lrsg_mpi import Dirichlet, InputError, Mesh, PDEProblem, RandomField, Uniform, solve
from lrsg_mpi.cli.main import main

pytestmark = pytest.mark.filterwarnings("error:The flux")
STRIP, ENDS = Mesh.box([[0, 1], [0, 0.05]], [32, 1]), {"left": Dirichlet(294), "right": Dirichlet(293)}


def layers(contrast, **more):
    variables = {"k": Uniform(1, 5), "m": Uniform(1, 3), "n": Uniform(1, 3)}
    coefficient = f"where(x < 0.25, m, where(x < 0.75, {contrast} * k, n))"
    return PDEProblem(STRIP, coefficient=coefficient, boundary=ENDS, variables=variables, **more)


def flow_through_layers(contrast, rows):
    return 1 / ((1 / rows) @ [0.5 / contrast, 0.25, 0.25])


def misses(solution, flow, **how):
    found = solution.flux_mean(**how)[:, 0] - flow.mean(), solution.flux_std(**how)[:, 0] - flow.std()
    return np.abs(found).max(axis=0)


def test_an_accurate_flux_has_a_small_estimate_and_no_warning():
    solution = solve(layers(1), accuracy=1e-4)
    flow = flow_through_layers(1, solution.sample_parameters(10**6))
    assert misses(solution, flow).max() < 0.005 * flow.std()
    assert 0 < solution.flux_error().max() < 0.05 * flow.std()


@pytest.mark.parametrize("contrast", [1, 1e6])
def test_a_wrong_flux_is_covered_and_the_advised_solves_mend_it(contrast):
    solution = solve(layers(contrast, degree=1), tol=1e-12, method="full")
    rows = solution.sample_parameters(10**6)
    flow = flow_through_layers(contrast, rows)
    with pytest.warns(RuntimeWarning, match="solves=1024"):
        wrong = misses(solution, flow)
    assert wrong.max() > 0.01 * flow.std()
    assert np.all(wrong <= solution.flux_error()[:, 0])
    assert misses(solution, flow, solves=1024).max() < 0.005 * flow.std()
    assert solution.flux_error(solves=1024).max() < 0.02 * flow.std()
    assert_allclose(solution.evaluate_flux(rows[:3])[:, 16, 0], flow[:3], rtol=1e-5)


def test_the_estimate_covers_a_lognormal_field_with_a_source():
    field = RandomField("gaussian", 1.0, [0.5, 1e3], terms=3, kind="lognormal")
    solution = solve(PDEProblem(STRIP, source=1, field=field, boundary={"left": Dirichlet(0)}, degree=2))
    true = solution.points()[:, 0] - 1  # all of the source flows to the left, whatever the coefficient
    with pytest.warns(RuntimeWarning, match="flux's error"):
        wrong = np.maximum(np.abs(solution.flux_mean()[:, 0] - true), solution.flux_std()[:, 0])
    inner = (true > -1) & (true < 0)
    assert wrong[inner].max() > 0.05
    assert 1 < solution.flux_error()[inner, 0].max() / wrong[inner].max() < 3


def test_rows_without_a_solution_are_named():
    problem = PDEProblem(STRIP, coefficient="k", boundary=ENDS, variables={"k": Uniform(1, 2)})
    with pytest.warns(RuntimeWarning, match="1 of 2 rows"):
        fluxes = solve(problem).evaluate_flux([[-1], [3]])
    assert np.isnan(fluxes[0]).all()
    assert_allclose(fluxes[1, :, 0], 3)


def test_the_commands_tell_the_error(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    solution = solve(layers(1e6, degree=1))
    solution.save("out.h5")
    for command in ("export out.h5 a.vtu --flux", "plot out.h5 -o a.png --show flux"):
        assert main(command.split()) == 0
        assert "warning: The flux's error is estimated" in capsys.readouterr().err
    assert main(["export", "out.h5", "b.vtu", "--solves", "256"]) == 0
    assert capsys.readouterr().err.startswith("note: The flux's error is estimated")
    assert_allclose(meshio.read("b.vtu").point_data["flux_error"][:, :2], solution.flux_error(solves=256))
    with pytest.warns(RuntimeWarning, match="flux's error") as caught:
        solution.export("c.vtu", flux=True)
    assert caught[0].filename == __file__
    with pytest.raises(InputError, match="number of solves"):
        solution.flux_std(solves=0)


def test_modes_that_the_solve_left_out_count(monkeypatch):
    def solved(**length):
        field = RandomField("separable-exponential", 0.05, [1e3, 0.01], **length)
        mesh = Mesh.box([[0, 1], [0, 0.05]], [2, 64])
        return solve(PDEProblem(mesh, field=field, boundary=ENDS, degree=1), tol=1e-8)

    short = solved(terms=3)
    with monkeypatch.context() as patch, pytest.warns(RuntimeWarning, match=r"variance = 0\.\d+") as caught:
        patch.setattr(RandomField, "is_fixed", False)  # as if the solver had chosen so few
        wrong = 0.05 - short.flux_std()[:, 0]  # in layers along the flow, the flux is the coefficient itself
    assert 0.8 < short.flux_error()[:, 0].mean() / wrong.mean() < 1.5
    advised = float(str(caught[0].message).split("variance = ")[1].split()[0])
    assert_allclose(solved(variance=advised).flux_std()[:, 0].mean(), 0.05, rtol=0.08)
