"""`verify` on real solves, and their statistics against deterministic solves made without the package."""

import json
import shutil
from functools import partial
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from result_support import ROD_LAWS, clay_walls, penalised, rod, rod_solution, slab

from lrsg_mpi import (
    ConvectionDiffusion,
    Diffusion,
    Dirichlet,
    MatrixProblem,
    Mesh,
    Normal,
    PDEProblem,
    Term,
    load,
    solve,
    verify,
)
from lrsg_mpi.cli.main import main
from lrsg_mpi.storage import hdf
from lrsg_mpi.storage.result_file import FORMAT_VERSION

STORED = Path(__file__).parent / "data"


@pytest.fixture(scope="module")
def rod_file(tmp_path_factory):
    path = tmp_path_factory.mktemp("rod") / "rod.h5"
    solve(rod(degree=5), tol=1e-9).save(path)
    return path


def saved(folder, problem, **options):
    solve(problem, **options).save(folder / "out.h5", force=True)
    return folder / "out.h5"


def test_statistics_match_monte_carlo_over_deterministic_solves(rod_file):
    solution, count, random = load(rod_file), 100_000, np.random.default_rng(1)
    first, second = (np.array([law.rvs(count, random_state=random) for law in ROD_LAWS]) for _ in range(2))
    values, others = rod_solution(0.5, *first), rod_solution(0.5, *second)
    middle, node = solution.quantities["middle"], np.abs(solution.points() - [0.5, 0]).sum(axis=1).argmin()

    def agrees(found, terms, error=0.0):
        assert abs(found - terms.mean()) < 4 * np.hypot(terms.std() / np.sqrt(count), error)

    centred = values - values.mean()
    for mean, variance in (
        (middle.mean(), middle.variance()),
        (solution.mean()[node], solution.variance()[node]),
    ):
        agrees(mean, values)
        agrees(variance, centred**2)
    agrees(solution.covariance((0.25, 0.1))[node], centred * (rod_solution(0.25, *first) - values.mean()))
    for variable in range(3):  # Saltelli's and Jansen's estimators
        mixed = rod_solution(0.5, *np.where(np.arange(3)[:, None] == variable, second, first))
        agrees(
            solution.sobol_first()[node, variable] * middle.variance(),
            (others - values.mean()) * (mixed - values),
        )
        agrees(solution.sobol_total()[node, variable] * middle.variance(), (values - mixed) ** 2 / 2)
    estimate = middle.exceedance(1.8)
    assert 0.02 < estimate.value < 0.5
    agrees(estimate.value, values > 1.8, estimate.error)
    ends = np.isin(solution.points()[:, 0], [0, 1])
    assert not solution.std()[ends].any() and not solution.sobol_total()[ends].any()


def test_the_reported_error_is_the_error_against_the_exact_solution(tmp_path):
    path = saved(tmp_path, rod(degree=2), tol=1e-9)
    result, solution = verify(path, samples=9, seed=3), load(path)
    rows = solution.sample_parameters(9, seed=3)
    exact = rod_solution(solution.points()[:, 0], *rows.T[:, :, None])
    middle = solution.quantities["middle"]
    field = np.abs(solution.evaluate(rows) - exact).max(axis=1) / solution.std().max()
    quantity = np.abs(middle.evaluate(rows) - rod_solution(0.5, *rows.T)) / middle.std()
    errors = np.maximum(field, quantity)
    assert_allclose([sample.field for sample in result.samples], field, rtol=1e-5)
    assert result.quantity_errors == {"middle": pytest.approx(quantity.max())}
    assert_allclose([sample.parameters for sample in result.samples], rows)
    assert_allclose([sample.error for sample in result.samples], errors, rtol=1e-5)
    assert (result.passed, result.change, result.error) == (True, "degree", pytest.approx(errors.max()))
    assert max(sample.from_tol for sample in result.samples) < 1e-6 < 1e-3 < result.error


def test_following_the_advice_helps_and_the_other_change_does_not(tmp_path):
    def check(degree, tol):
        return verify(saved(tmp_path, Diffusion(level=3, terms=3, degree=degree), tol=tol), samples=3)

    low_degree, loose = check(1, 1e-7), check(5, 1e-3)
    assert (low_degree.change, loose.change) == ("degree", "tol")
    assert check(2, 1e-7).error < low_degree.error / 5 < check(1, 1e-9).error
    assert check(5, 1e-5).error < loose.error / 5 < check(6, 1e-3).error


def test_an_offset_changes_nothing(tmp_path):
    cold, warm = (verify(saved(tmp_path, slab(wall=wall, low=0.2, degree=1))) for wall in (0, 293.15))
    assert cold.error > 0.1
    assert_allclose([s.error for s in warm.samples], [s.error for s in cold.samples], rtol=0.05)
    assert (warm.change, cold.change) == ("degree", "degree")


@pytest.mark.parametrize(
    ("build", "degree", "options", "change"),
    [
        (slab, 3, {}, "degree"),
        (rod, 1, {}, "degree"),
        (rod, 5, {"tol": 1e-9}, "degree"),
        (rod, 6, {"tol": 1e-2, "method": "pgd"}, "tol"),
        (partial(clay_walls, 20), 3, {"method": "pgd"}, "tol"),
        (lambda degree: penalised(3, degree)[0], 3, {"method": "pgd"}, "degree"),
    ],
    ids=["wide range", "low degree", "already fine", "loose tolerance", "poor conductor", "penalty rows"],
)
def test_the_settings_that_it_advises_cure_the_fault(tmp_path, build, degree, options, change):
    before = verify(saved(tmp_path, build(degree=degree), **options))
    assert before.change == change
    assert all(f"--{name} {value}" in before.advice for name, value in before.settings.items())
    settings = options | before.settings
    after = verify(saved(tmp_path, build(degree=settings.pop("degree", None)), **settings))
    assert after.passed and after.error < min(before.error / 3, 0.1)


@pytest.mark.parametrize(
    "problem",
    [
        ConvectionDiffusion(level=3, terms=2),
        Diffusion(level=3, sigma=0),
        MatrixProblem([sp.diags([2.0, 3, 4]), sp.eye(3) / 5], np.ones(3)),
        MatrixProblem(
            [sp.diags([2.0, 3, 4]), sp.eye(3)], np.ones(3), [np.eye(2), [[0, 1], [0.5, 0]]], [1, 2]
        ),
    ],
    ids=["convection", "certain", "matrices", "own-G"],
)
def test_every_kind_of_problem_is_rebuilt_from_its_file(tmp_path, problem):
    result = verify(saved(tmp_path, problem, tol=1e-9), samples=1)
    assert result.passed, result.faults
    assert result.residual == pytest.approx(result.stored_residual, abs=1e-13)
    assert result.error < 1e-2 if result.samples else "own G matrices" in result.advice


def node_at(file, x):
    return np.flatnonzero(file["mesh/points"][:, 0] == x)[0]


@pytest.mark.parametrize(
    ("name", "where", "change", "fault"),
    [
        ("solution/Y", lambda f: (node_at(f, 0.25), 0), 1e-7, "residual is"),
        ("solution/Z", lambda f: (5, 0), 1e-7, "residual is"),
        ("solution/Y", lambda f: (node_at(f, 1), 0), 1e-6, "Dirichlet data"),
        ("solution/Y", lambda f: (node_at(f, 0), 1), 1e-6, "Dirichlet data"),
        ("solution/Y", lambda f: (3, 0), np.nan, "not finite"),
        ("quantities/coefficients", lambda f: (0, 2), 1e-6, "quantity 'middle'"),
    ],
)
def test_alterations_show_even_if_the_checksums_were_mended(rod_file, tmp_path, name, where, change, fault):
    path = shutil.copy(rod_file, tmp_path)
    with h5py.File(path, "r+") as file:
        file[name][where(file)] += change
        file[name].attrs["crc32"] = hdf.checksum(file[name])
    result = verify(path)
    assert not result.passed
    assert fault in result.faults[0]


def test_the_command_exits_3_when_one_bit_changed(rod_file, tmp_path, capsys):
    path = shutil.copy(rod_file, tmp_path)
    assert main(["verify", path, "--samples", "1"]) == 0
    assert "intact and converged" in capsys.readouterr().out
    with h5py.File(path, "r+") as file:
        file["solution/Y"][4, 1] = np.nextafter(file["solution/Y"][4, 1], np.inf)
    assert main(["verify", path, "--json"]) == 3
    assert json.loads(capsys.readouterr().out)["faults"] == ["Y was altered: it fails its checksum."]


def test_a_false_residual_or_basis_is_found(rod_file, tmp_path):
    path = shutil.copy(rod_file, tmp_path)
    with h5py.File(path, "r+") as file:
        file.attrs["residual"] += 1e-10
    assert "on file" in verify(path).faults[0]
    with h5py.File(path, "r+") as file:
        file["chaos/indices"][1:3] = file["chaos/indices"][1:3][::-1]
    swapped = verify(path)
    assert swapped.residual > 1e-3 and not swapped.passed


def test_an_unconverged_file_fails(tmp_path, capsys):
    assert main(["verify", str(saved(tmp_path, Diffusion(level=3), max_rank=2)), "--samples", "1"]) == 3
    assert "NOT CONVERGED" in capsys.readouterr().out


def test_samples_with_a_negative_coefficient_are_counted_not_hidden(tmp_path):
    terms = [Term("k", 1.0, Normal(0, 0.9))]
    problem = PDEProblem(
        Mesh.box([[0, 1]] * 2, 4), terms=terms, source=1, boundary={"all": Dirichlet()}, degree=1
    )
    result = verify(saved(tmp_path, problem), samples=12)
    unsolved = [np.isnan(sample.error) for sample in result.samples]
    assert unsolved == [sample.parameters[0] < -1 for sample in result.samples]
    assert f"at {sum(unsolved)} of 12 samples" in result.advice
    assert json.loads(json.dumps(result.as_dict(), allow_nan=False))["error"] > 0


@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
def test_every_format_version_still_loads_and_verifies(version):
    path = STORED / f"result-v{version}.h5"  # `rod(degree=4)` at the tolerance 1e-7
    solution, row = load(path), [0.1, -0.2, 2.5]
    assert list(solution.variables) == ["left", "right", "load"]
    assert_allclose(solution.evaluate(row), rod_solution(solution.points()[:, 0], *row), rtol=1e-3)
    assert solution.quantities["middle"].evaluate(row) == pytest.approx(rod_solution(0.5, *row), rel=1e-3)
    assert verify(path, samples=1).faults == ()
