"""Extremes, expressions and outputs with random factors, against closed forms."""

import json
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from result_support import chaos_of, circle_solution, linear_solution, solution_of

from lrsg_mpi import InputError, Uniform, load
from lrsg_mpi.cli.main import main
from lrsg_mpi.problems.discretisation import ExtremeOutput, FormulaOutput, LinearOutput, Separated
from lrsg_mpi.results import sampled
from lrsg_mpi.results.error_model import ErrorModel, ValueErrors
from lrsg_mpi.stochastic.chaos import Chaos, Variable
from lrsg_mpi.stochastic.distributions import Lognormal
from lrsg_mpi.stochastic.factors import ONE, Factor

pytestmark = pytest.mark.filterwarnings("error")
UNIT = Uniform(0, 1)


def two_nodes(outputs, **more):
    """u = 300 + (a, b), for a and b uniform on [0, 1]. The basis leaves out a third variable, c."""
    variables = (Variable("a", UNIT), Variable("b", UNIT), Variable("c", Uniform(1, 2)))
    chaos = Chaos(variables, np.eye(3, k=-1, dtype=np.int16))
    y = np.column_stack([[300.5, 300.5], UNIT.deviation * np.eye(2)])
    return solution_of(y, np.eye(3), chaos, outputs=outputs, **more)


OUTPUTS = {
    "first": LinearOutput(Separated.certain(np.array([1.0, 0]))),
    "peak": ExtremeOutput(np.array([True, True]), largest=True, unit="K"),
    "least": ExtremeOutput(np.array([True, True]), largest=False),
    "gap": FormulaOutput("peak - least"),
    "scaled": FormulaOutput("(first - 300) * c", unit="W"),
}
MOMENTS = {
    "peak": (300 + 2 / 3, 1 / 18),
    "least": (300 + 1 / 3, 1 / 18),
    "gap": (1 / 3, 1 / 18),
    "scaled": (3 / 4, 7 / 9 - 9 / 16),
}


def exact_model(nodal=0.0, first=(0.0, 0.0, 0.0)):
    return ErrorModel(np.full((2, 3), nodal), {"first": ValueErrors(*first)}, None, np.empty((0, 0)))


@pytest.mark.parametrize("name", MOMENTS)
def test_moments_are_right_within_their_sampling_errors(name):
    quantity = two_nodes(OUTPUTS, error_model=exact_model()).quantities[name]
    mean, variance = MOMENTS[name]
    assert quantity.sampled
    assert abs(quantity.mean() - mean) < quantity.mean_error < 4e-4 * quantity.std()
    assert abs(quantity.std() - variance**0.5) < quantity.std_error < 4e-4 * quantity.std()


def test_indices_and_covariances_see_what_the_basis_lacks():
    solution = two_nodes(OUTPUTS)
    peak, least, scaled = (solution.quantities[name] for name in ("peak", "least", "scaled"))
    assert_allclose([peak.sobol_first(), peak.sobol_total()], [[0.4, 0.4, 0], [0.6, 0.6, 0]], atol=0.005)
    shares = np.array([[27, 0, 3], [28, 0, 4]]) / 31
    assert_allclose([scaled.sobol_first(), scaled.sobol_total()], shares, atol=0.005)
    assert_allclose(peak.sobol_group(["a", "b"]), [1, 1], atol=0.005)
    assert peak.covariance(least) == pytest.approx(1 / 36, rel=1e-3)
    assert_allclose(solution.covariance(peak), 1 / 24, rtol=1e-3)
    assert peak.exceedance(300.9).value == pytest.approx(0.19, abs=0.005)


def test_errors_of_nodes_and_operands_carry_over():
    quantities = two_nodes(OUTPUTS, error_model=exact_model(0.01, (0.02, 0.001, 0.02))).quantities
    assert 0.01 < quantities["peak"].mean_error < 0.02 < quantities["gap"].mean_error < 0.04
    assert quantities["scaled"].mean_error == pytest.approx(1.5 * 0.02, rel=0.01)
    assert two_nodes(OUTPUTS).quantities["gap"].mean_error is None


def test_the_points_follow_the_accuracy_or_the_status_says_why_not():
    coarse, fine = (
        two_nodes({"peak": OUTPUTS["peak"]}, error_model=exact_model(), accuracy=accuracy)
        for accuracy in (None, 2e-5)
    )
    peak = fine.quantities["peak"]
    assert (
        abs(peak.std() - 18**-0.5) < peak.std_error < 2e-5 * peak.std() < coarse.quantities["peak"].std_error
    )
    assert fine.converged and coarse.converged


def test_a_smooth_expression_reaches_a_fine_accuracy():
    solution = two_nodes(
        {"first": OUTPUTS["first"], "ratio": FormulaOutput("(first - 300) / c")}, accuracy=1e-6
    )
    ratio, mean = solution.quantities["ratio"], np.log(2) / 2
    assert_allclose([ratio.mean(), ratio.std()], [mean, np.sqrt(1 / 6 - mean**2)], rtol=0, atol=2e-7)
    assert solution.as_dict()["warnings"] == []


def test_an_expression_without_a_variance_is_not_passed_as_accurate(monkeypatch):
    monkeypatch.setattr(sampled, "_MOST_WORK", 1e7)
    solution = two_nodes({"pole": FormulaOutput("1 / (a - 0.3)")})
    assert solution.status == "inaccurate" and "'pole' is not linear" in solution.reason


def test_two_solutions_differ_without_noise():
    def peak(stretch):
        return circle_solution(40, stretch=stretch).quantities["peak"]

    assert peak(1 + 1e-7).std() / peak(1).std() - 1 == pytest.approx(1e-7, rel=1e-3)


def test_an_extreme_among_many_nodes_keeps_few_and_knows_what_it_misses():
    solution = circle_solution(20_000)
    peak, rows = solution.quantities["peak"], solution.sample_parameters(300)
    assert_allclose(peak.evaluate(rows), np.hypot(*rows.T), rtol=1e-4)
    assert abs(peak.mean() - np.sqrt(np.pi / 2)) < peak.mean_error < 1e-3
    assert len(pickle.dumps(peak)) < solution.y.nbytes / 3


def test_a_linear_output_with_random_factors():
    weights = Separated(np.array([[1.0, 0], [0, 0]]), [Factor.germ(1), ONE])
    chaos = chaos_of({"a": UNIT, "b": UNIT}, 2)
    y = np.array([[0.5, UNIT.deviation], [0, 0]])
    output = LinearOutput(weights, constants=np.array([2.0, 3]))
    product = solution_of(y, np.eye(chaos.size, 2), chaos, outputs={"q": output}).quantities["q"]
    assert not product.sampled
    assert product.evaluate([0.2, 0.9]) == pytest.approx((0.2 + 2) * 0.4 / UNIT.deviation + 3)


def test_a_lognormal_variable_is_expanded_in_its_logarithm():
    law = Lognormal(50, 10)
    solution = solution_of([[1.0]], [[0], [1]], chaos_of({"k": law}, 1), outputs={"k2": FormulaOutput("k^2")})
    spread = np.sqrt(np.log(1.04))
    assert solution.evaluate([80])[0] == pytest.approx(np.log(80 / 50) / spread + spread / 2)
    assert solution.quantities["k2"].mean() == pytest.approx(2600, rel=1e-3)
    with pytest.raises(InputError, match="k cannot have the value -1"):
        solution.evaluate([-1])


def test_they_survive_a_file_and_a_worker_and_serve_every_command(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    solution = two_nodes(OUTPUTS, error_model=exact_model(0.001))
    solution.save("out.h5")
    loaded = pickle.loads(pickle.dumps(load("out.h5")))
    assert loaded.as_dict() == solution.as_dict()
    assert_array_equal(loaded.quantities["gap"].sample(9), solution.quantities["gap"].sample(9))
    assert loaded.at(1).std_error == 0.001

    assert main(["report", "out.h5"]) == 0
    text = " ".join(capsys.readouterr().out.split())
    assert "peak (K)* 300.67 0.24" in text and "* not linear, so sampled" in text
    assert main(["sample", "out.h5", "-o", "rows.csv", "--samples", "5"]) == 0
    a, b, c, *found = np.loadtxt("rows.csv", delimiter=",", skiprows=1).T
    truth = [300 + a, 300 + np.maximum(a, b), 300 + np.minimum(a, b), abs(a - b), a * c]
    assert_allclose(found, truth, atol=1e-12)
    assert main(["plot", "out.h5", "-o", "out.svg", "--quantity", "scaled", "--samples", "2000"]) == 0
    assert "Density of scaled" in (tmp_path / "out.svg").read_text()


def test_an_expression_that_is_not_finite_says_so_and_loses_nothing(tmp_path):
    two_nodes(OUTPUTS | {"root": FormulaOutput("sqrt(a - 0.5)")}).save(tmp_path / "out.h5")
    solution = load(tmp_path / "out.h5")
    summary = json.loads(json.dumps(solution.as_dict(), allow_nan=False))
    assert summary["quantities"]["root"]["mean"] is None and summary["quantities"]["gap"]["mean"] > 0
    assert "'root' has no statistics" in summary["warnings"][0]
    with pytest.raises(InputError, match="not finite at"):
        solution.quantities["root"].quantile(0.5)


def test_a_list_of_points_gives_a_list_of_quantities():
    solution, points = linear_solution(), [(0.5, 0.5), (2, 1)]
    for given in (points, np.array(points)):
        assert_allclose([quantity.mean() for quantity in solution.at(given)], [2.5, 6])
    assert (solution.at([]), solution.at([2, 1]).mean()) == ([], pytest.approx(6))


def test_a_field_counts_as_a_whole(capsys, tmp_path):
    chaos = chaos_of(dict.fromkeys(["xi1", "xi2", "load"], Uniform()), 2)
    squares = {(1, 0, 0): 1, (1, 1, 0): 2, (0, 1, 1): 3, (0, 0, 2): 4}
    z = np.sqrt([[squares.get(tuple(index), 0)] for index in chaos.indices])
    solution = solution_of([[1.0], [0]], z, chaos, functionals={"q": np.ones(2)}, variance_captured=0.9)
    assert_array_equal(solution.index_set, chaos.indices)
    assert_allclose(solution.sobol_group(solution.field_variables), [[0.3, 0], [0.6, 0]])
    assert solution.as_dict()["quantities"]["q"]["sobol_field"] == pytest.approx({"first": 0.3, "total": 0.6})
    solution.save(tmp_path / "out.h5")
    assert main(["report", str(tmp_path / "out.h5")]) == 0
    text = " ".join(capsys.readouterr().out.split())
    assert "load 70%, the field 60%" in text and "the field (2 modes) 30.00% 60.00%" in text
    with pytest.raises(InputError, match="no variable 'lode'"):
        solution.sobol_group(["lode"])


def test_a_sparse_basis_with_many_variables_and_high_degrees(tmp_path):
    indices = np.zeros((600, 500), dtype=np.int16)
    indices[1:101, 7] = np.arange(1, 101)
    indices[np.arange(101, 600), np.delete(np.arange(500), 7)] = 1
    chaos = Chaos(tuple(Variable(f"v{i}", Uniform()) for i in range(500)), indices)
    z = np.random.default_rng(0).normal(size=(600, 1))
    solution_of([[1.0]], z, chaos).save(tmp_path / "out.h5")
    solution = load(tmp_path / "out.h5")
    rows = solution.sample_parameters(50)
    high = np.polynomial.legendre.legval(rows[:, 7], z[:101, 0] * np.sqrt(2 * np.arange(101) + 1))
    truth = high + np.sqrt(3) * np.delete(rows, 7, axis=1) @ z[101:, 0]
    assert_allclose([solution.evaluate(rows)[:, 0], solution.at(0).sample(50)], [truth, truth], rtol=1e-9)
