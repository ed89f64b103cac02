"""Lognormal fields against sampling of the symmetric form, closed forms and a published flow cell."""

import re

import numpy as np
import pytest
from lognormal_truth import FEW, ROUGH, SMOOTH, TURNED, Truth, aquifer, check, flow_cell, lognormal, transport
from pde_support import EXAMPLES, SQUARE
from scipy.sparse import csr_matrix
from scipy.sparse.linalg import spsolve

import lrsg_mpi as lr
from lrsg_mpi.backends.group import Group
from lrsg_mpi.cli.main import main
from lrsg_mpi.verification.realisations import Realisations

PAIRED = {"covariance": "separable-exponential", "length": 0.3, "terms": 19}
FORMS = {
    "heads": lambda cells: flow_cell(lognormal(1, FEW), cells),
    "3D": lambda cells: flow_cell(lognormal(1, FEW), cells // 2, source=3, dim=3),
    "reaction": lambda cells: transport(lognormal(0.5, FEW), cells, reaction=10),
    "wind": lambda cells: transport(lognormal(0.5, FEW), cells, wind=5),
    "aquifer": lambda cells: aquifer(lognormal(0.7, TURNED), cells, leakage=2e-7),
    "second order": lambda cells: aquifer(lognormal(0.7, TURNED), cells // 2, order=2),
}


def gaps(problem, reference, form):
    """How far a form's solutions and outflows are from scikit-fem's, relative to their spread."""
    parts, points = problem.discretise(Group()), problem.record(Group()).points
    xi = np.random.default_rng(1).standard_normal((6, len(parts.variables)))
    cases, truth = form(parts, xi), np.array([*reference.samples(problem.expansion.modes, xi)]).T
    pairs = zip(cases.entries.T, cases.loads.T, strict=True)
    free = np.array([spsolve(csr_matrix((a.copy(), parts.indices, parts.indptr)), b) for a, b in pairs]).T
    nodal = truth[np.linalg.norm(points[parts.row_nodes, None] - reference.basis.doflocs.T, axis=2).argmin(1)]
    wall = truth[len(points) + list(reference.fixed).index(next(iter(parts.outputs)))]
    found = free, cases.values(free, xi, {}, Group(), {})[0]
    return np.array(
        [
            np.linalg.norm(a - b) / np.linalg.norm(b.T - b.mean(-1))
            for a, b in zip(found, (nodal, wall), strict=True)
        ]
    )


@pytest.mark.parametrize("name", FORMS)
def test_both_forms_match_an_independent_assembly(name):
    """What is left is the mesh's error, and in the divided form that of the fits."""
    assert gaps(*FORMS[name](16), Realisations.true).max() < 0.025
    assert gaps(*FORMS[name](16), Realisations.of).max() < 0.05


def test_the_forms_meet_at_second_order():
    coarse, fine = (gaps(*FORMS["heads"](cells), Realisations.of) for cells in (8, 32))
    assert (fine < coarse / 12).all()


def test_the_default_is_an_accuracy_and_the_result_can_be_checked(tmp_path):
    solution = check(*flow_cell(lognormal(1, FEW), 16))
    assert solution.accuracy == 0.01 and len(solution.index_set) < 200
    solution.save(tmp_path / "cell.h5")
    found = lr.verify(tmp_path / "cell.h5", samples=3)
    assert found.passed and all(0 < sample.from_form < sample.from_degree for sample in found.samples)


def test_streamline_diffusion_with_an_offset():
    """The two forms lean their test functions on different equations, so they differ at first order."""
    coarse, fine = (transport(lognormal(0.3, FEW | {"terms": 4}), cells, wind=60) for cells in (12, 24))
    assert gaps(*coarse, Realisations.true).max() < 0.01
    assert gaps(*fine, Realisations.of)[0] < 0.4 * gaps(*coarse, Realisations.of)[0] < 0.05


def test_the_fits_follow_the_accuracy_and_are_stored(tmp_path):
    problem, _ = flow_cell(lognormal(0.2, FEW), 6, source=1)
    loose, tight = (problem.for_accuracy(a).discretise(Group()) for a in (0.01, 1e-4))
    assert len(loose.loads.factors) < len(tight.loads.factors) and not tight.shortfall
    lr.solve(problem, accuracy=0.002).save(tmp_path / "tight.h5")
    assert lr.verify(tmp_path / "tight.h5", samples=0).passed


def test_all_that_is_pumped_comes_from_the_only_river():
    problem = lr.PDEProblem(
        lr.Mesh.box(SQUARE, 8),
        field=lognormal(1, FEW),
        point_sources=[lr.PointSource([0.6, 0.5], "-pumping")],
        variables={"pumping": lr.Normal(2, 0.1)},
        boundary={"left": lr.Dirichlet(100), "top": lr.Flux(0.5)},
        quantities=[lr.Outflow("river", "left")],
        degree=1,
    )
    river = lr.solve(problem).quantities["river"]
    assert [river.mean(), river.std()] == pytest.approx([-1.5, 0.1], rel=1e-10)


def test_exact_samples_hold_at_any_variance(tmp_path):
    problem, reference = flow_cell(lognormal(3, FEW), 24)
    problem.discretise(Group())  # for its modes
    lr.solve(problem, accuracy=0.5, max_iterations=1).save(tmp_path / "rough.h5")
    rows = np.random.default_rng(0).standard_normal((4, 6)) * 1.5
    found = lr.sample_exact(tmp_path / "rough.h5", parameters=rows)
    truth = np.array([*reference.samples(problem.expansion.modes, rows)])
    assert found.values["right"] == pytest.approx(truth[:, -2], rel=0.02)
    assert found.values["probe"] == pytest.approx(truth[:, -1], abs=5e-3)


@pytest.mark.parametrize("drive", [{}, {"head": 0, "source": 1}], ids=["heads", "source"])
def test_the_modes_left_out_are_estimated(drive):
    short, _ = flow_cell(lognormal(0.7, FEW | {"terms": 3}), 10, **drive)
    solution = lr.solve(short, accuracy=0.01)
    truth = Truth.of(*flow_cell(lognormal(0.7, FEW | {"terms": 15}), 10, **drive), 1024)
    worst = max(miss for miss, _ in truth.misses(solution).values())
    assert worst > 0.025 and 0.6 * worst < solution.errors["field"] < 3 * worst


def test_a_gap_between_the_forms_is_reported_with_its_size():
    def warnings(cells):
        problem, reference = flow_cell(lognormal(0.5, FEW), cells, head=0, source=1)
        solution = lr.solve(problem)
        found = re.findall(r"of 'right' by roughly ([\d.]+)%", "".join(solution.as_dict()["warnings"]))
        return [float(size) / 100 for size in found], solution, (problem, reference)

    (size,), solution, case = warnings(6)
    assert 0.5 < size / Truth.of(*case, 1024).misses(solution)["right"][0] < 2
    assert not warnings(36)[0]


def test_what_is_out_of_reach_is_named():
    def parts(cells, accuracy):
        return (
            transport(lognormal(1, SMOOTH), cells, reaction=1)[0].for_accuracy(accuracy).discretise(Group())
        )

    coarse, fine = parts(5, 0.1), parts(16, 1e-4)
    assert "too rough for its product with the wind or reaction" in fine.shortfall and not coarse.shortfall
    with pytest.raises(lr.InputError, match=r"5,456 polynomials is too large.*--exact"):
        fine.system(fine.chaos(3))


@pytest.mark.slow
def test_the_flow_cell():
    problem = lr.PDEProblem(
        lr.Mesh.box(SQUARE, 64),
        field=lognormal(1, PAIRED),
        boundary={"left": lr.Dirichlet(1), "right": lr.Dirichlet(0)},
        quantities=[lr.Outflow("q", "right"), lr.Derived("logarithm", "log(q)")],
    )
    solution = lr.solve(problem)
    outflow, logarithm = solution.quantities.values()
    print(outflow.mean(), outflow.std(), logarithm.mean())
    assert solution.converged and [outflow.mean(), outflow.std()] == pytest.approx([1.1, 0.504], abs=0.005)
    assert abs(logarithm.mean()) < 0.01 * logarithm.std()


SOURCE = {"head": 0, "source": 1}
STUDY = {
    "heads-smooth-0.5": lambda: flow_cell(lognormal(0.5, SMOOTH), 24),
    "heads-smooth-1": lambda: flow_cell(lognormal(1, SMOOTH), 32),
    "heads-smooth-1.5": lambda: flow_cell(lognormal(1.5, SMOOTH), 32, outflow=False),
    "heads-rough-1": lambda: flow_cell(lognormal(1, ROUGH), 32),
    "heads-3D-1": lambda: flow_cell(lognormal(1, FEW | {"terms": 10}), 8, dim=3),
    "source-smooth-0.5": lambda: flow_cell(lognormal(0.5, SMOOTH), 40, **SOURCE),
    "source-rough-0.5": lambda: flow_cell(lognormal(0.5, ROUGH), 48, **SOURCE),
    "source-smooth-1": lambda: flow_cell(lognormal(1, SMOOTH), 32, **SOURCE, outflow=False),
    "source-few-1": lambda: flow_cell(lognormal(1, FEW), 48, **SOURCE),
    "source-few-1.5": lambda: flow_cell(lognormal(1.5, FEW), 24, **SOURCE, outflow=False),
    "reaction-0.5": lambda: transport(lognormal(0.5, FEW), 16, reaction=10),
    "wind-0.5": lambda: transport(lognormal(0.5, FEW), 16, wind=10),
    "aquifer-0.7": lambda: aquifer(lognormal(0.7, TURNED), 16, leakage=2e-7),
    "aquifer-second-order-0.7": lambda: aquifer(lognormal(0.7, TURNED), 8, order=2),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", STUDY)
def test_against_sampling(name):
    check(*STUDY[name](), count=4096)


@pytest.mark.slow
@pytest.mark.parametrize("sigma", [2, 3])
def test_past_the_limit_a_result_is_right_or_says_so(sigma):
    problem, reference = flow_cell(lognormal(sigma, SMOOTH), 32)
    solution = lr.solve(problem)
    print(solution.reason, solution.z.shape)
    if solution.converged:
        check(problem, reference, count=8192)
    else:
        assert solution.status == "inaccurate" and "sample --exact" in solution.reason


@pytest.mark.slow
def test_the_tutorial(tmp_path, monkeypatch):
    (tmp_path / "examples").symlink_to(EXAMPLES)
    monkeypatch.chdir(tmp_path)
    text = (EXAMPLES.parent / "docs" / "tutorial-lognormal.md").read_text()
    commands = [line.split()[1:] for line in text.splitlines() if line.startswith("lrsg ")]
    assert [main(words) for words in commands] == [0] * 4
    drawdown, inflow = lr.load("pumping.h5").quantities.values()
    true = np.genfromtxt("rows.csv", delimiter=",", names=True)["drawdown"]
    assert [drawdown.mean(), drawdown.std(), true.mean(), true.std()] == pytest.approx(
        [2.4, 1.6] * 2, abs=0.1
    )
    advised = lr.verify("pumping.h5", mesh=False).settings["accuracy"]
    assert advised < 0.01 and lr.solve(lr.read_problem("examples/pumping.toml"), accuracy=advised).converged
    assert [drawdown.exceedance(3).value, np.mean(true > 3)] == pytest.approx([0.25] * 2, abs=0.04)
    assert [inflow.mean(), inflow.std()] == pytest.approx([2e-4, 2e-5], rel=1e-6)
