"""The shipped examples, at a small size, against published or independent values."""

import re
import runpy
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.stats
import skfem
from pde_support import EXAMPLES, direct, galerkin
from skfem.helpers import dot, grad

from lrsg_mpi import read_problem, solve

published = SimpleNamespace(**runpy.run_path(str(EXAMPLES / "published_values.py")))


@pytest.fixture
def small(tmp_path):
    def read(name, degree, cells=0, encoding="utf-8", newline="\n"):
        text = (EXAMPLES / f"{name}.toml").read_text()
        text = re.sub(r"cells = \[.*\]", f"cells = [{cells}, {cells}]", re.sub(r"refine = \d", "", text))
        path = tmp_path / f"{name}.toml"
        path.write_text(text.replace('"meshes/', f'"{EXAMPLES}/meshes/'), encoding, newline=newline)
        return read_problem(path, degree=degree)

    return read


def test_the_published_cosine_energy_on_16_cells():
    assert solve(published.cosine(16, 1, 1), tol=1e-9).as_dict()["energy"] == pytest.approx(
        1.89178868e-01, abs=1e-9
    )


def test_cosine_approaches_its_published_limit(small):
    energies = [
        solve(small("cosine", p, cells), tol=1e-4).as_dict()["energy"] for cells, p in ((16, 1), (32, 2))
    ]
    coarse, fine = 1 - np.array(energies) / published.COSINE_ENERGY
    assert 0 < fine < min(coarse / 3, 1e-3)


def test_cookie_approaches_its_published_values(small):
    def integral(cells, degree):
        return solve(small("cookie", degree, cells), tol=1e-4).quantities["square"].mean()

    coarse, fine = (abs(integral(*size) / published.COOKIE_MEAN - 1) for size in ((16, 1), (64, 2)))
    assert fine < min(coarse / 8, 1e-2)
    assert integral(200, 0) == pytest.approx(published.COOKIE_AT_MEAN, rel=1e-3)


def test_the_files_and_the_library_state_the_same_benchmarks(small):
    assert direct(small("cosine", 1, 5)) == pytest.approx(direct(published.cosine(5, 8, 1)), abs=1e-14)
    assert direct(small("cookie", 1, 5)) == pytest.approx(direct(published.cookie(5, 1)), abs=1e-14)


def test_groundwater_at_the_mean_field_agrees_with_scikit_fem(small):
    mesh = skfem.Mesh.load(EXAMPLES / "meshes" / "aquifer.msh")
    element = skfem.ElementTriP1()
    basis = skfem.Basis(mesh, element)
    stiffness, unit = (
        skfem.BilinearForm(lambda u, v, _: dot(grad(u), grad(v))),
        skfem.LinearForm(lambda v, _: v),
    )
    matrix = 250 * stiffness.assemble(basis) - 110 * stiffness.assemble(basis.with_elements("clay"))
    well = unit.assemble(basis.with_elements("well")) / 100
    load = 0.0004 * unit.assemble(basis) + 0.2 * unit.assemble(basis.boundary("hills")) - 650 * well
    head = skfem.solve(*skfem.condense(matrix, load, x=0.001 * mesh.p[1], D=basis.get_dofs("river")))

    solution = solve(small("groundwater", 3))
    parameters = [0] * 8 + [650]
    assert solution.converged
    assert solution.quantities["well"].evaluate(parameters) == pytest.approx(well @ head, rel=1e-3)
    assert np.ravel(solution.evaluate(parameters)) == pytest.approx(head, abs=2e-3)


def test_heat_crosses_the_pad_as_fouriers_law_says(small):
    # 10 W through 0.0016 square metres: the pad's middle is 10 * 0.002 / (0.0016 k) above the sink.
    conductivity = scipy.stats.beta(4, 3, loc=2, scale=4)
    mean, square = (conductivity.expect(lambda k, n=n: (12.5 / k) ** n) for n in (1, 2))
    pad = solve(read_problem(EXAMPLES / "heat.toml")).quantities["pad average"]
    assert pad.mean() == pytest.approx(mean, rel=1e-3)
    assert pad.std() == pytest.approx(np.sqrt(square - mean**2), rel=1e-3)


@pytest.mark.parametrize("name", ["cosine", "cookie", "groundwater", "heat"])
def test_examples_as_windows_saves_them(small, name):
    clean, saved = (galerkin(small(name, 1, 16, *form)) for form in ((), ("utf-16", "\r\n")))
    assert np.array_equal(clean.system.values.at(), saved.system.values.at()) and not clean.warnings
    assert np.array_equal(clean.system.rhs_y, saved.system.rhs_y)


def test_the_wells_balance_and_agree_with_scikit_fem_at_the_median_field(tmp_path):
    text = (EXAMPLES / "wells.toml").read_text().replace('"meshes/', f'"{EXAMPLES}/meshes/')
    text = text.replace("angle = 30", "angle = 30\nterms = 2").replace("accuracy = 1e-2", "accuracy = 1e-3")
    (tmp_path / "wells.toml").write_text(
        text.replace("refine = 1", "") + '[[quantity]]\nname = "all"\noutflow = "all"\n'
    )
    solution = solve(read_problem(tmp_path / "wells.toml"))

    basis = skfem.Basis(skfem.Mesh.load(EXAMPLES / "meshes" / "aquifer.msh"), skfem.ElementTriP1())
    sand = skfem.BilinearForm(lambda u, v, _: 300 * u.grad[0] * v.grad[0] + 200 * u.grad[1] * v.grad[1])
    clay = skfem.BilinearForm(lambda u, v, _: 20 * dot(grad(u), grad(v)))
    lens = basis.with_elements("clay")
    bed = skfem.BilinearForm(lambda u, v, _: 5 * u * v).assemble(basis.boundary("river"))
    matrix = sand.assemble(basis) - sand.assemble(lens) + clay.assemble(lens) + bed
    areas, ones = skfem.LinearForm(lambda v, _: v).assemble(basis), np.ones(basis.N)
    wells = basis.probes(np.array([[600.0, 200], [250, 120]])).T @ [450, 100]
    load = 5e-4 * areas - wells + 50.1 * bed @ ones
    head = skfem.solve(*skfem.condense(matrix, load, x=51 * ones, D=basis.get_dofs("hills")))

    row, baseflow = [0, 0, 450, 5e-4, 50.1], solution.quantities["baseflow"]
    assert solution.evaluate(row) == pytest.approx(head, abs=0.02 * solution.std().max())
    assert baseflow.evaluate(row) == pytest.approx((bed @ (head - 50.1)).sum(), abs=0.02 * baseflow.std())
    rows = solution.sample_parameters(20)
    sources = rows[:, 3] * areas.sum() - rows[:, 2] - 100
    assert solution.quantities["all"].evaluate(rows) == pytest.approx(sources, abs=0.03 * sources.std())
