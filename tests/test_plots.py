"""What the pictures show, read from their figures."""

import numpy as np
import pytest
from matplotlib.figure import Figure
from matplotlib.image import imread
from numpy.testing import assert_allclose
from result_support import chaos_of, linear_solution, mesh_record, solution_of

from lrsg_mpi import InputError, Status, Uniform
from lrsg_mpi.cli.main import main
from lrsg_mpi.output import sections


@pytest.fixture
def draw(tmp_path, monkeypatch):
    """Runs `lrsg plot` and returns the figure."""
    figures, save = [], Figure.savefig
    monkeypatch.setattr(Figure, "savefig", lambda self, *a, **k: (figures.append(self), save(self, *a, **k)))
    monkeypatch.chdir(tmp_path)

    def run(solution, *arguments, name="out.png", status=0):
        solution.save("out.h5")
        assert main(["plot", "out.h5", "-o", name, "--samples", "20000", *arguments]) == status
        return figures[-1]

    return run


def test_the_overview_shows_the_solutions_numbers(draw):
    solution = linear_solution(names=("a", r"$\broken{$"))
    mean, std, density, sobol, history, singular = draw(solution, "--point", "2,0").axes
    assert imread("out.png").std() > 0.1
    assert_allclose([mean.collections[0].zmin, mean.collections[0].zmax], [1, 6])
    assert_allclose([std.collections[0].zmin, std.collections[0].zmax], np.sqrt([1 / 3, 5 / 3]))
    x, y = density.lines[0].get_data()
    assert y.sum() * (x[1] - x[0]) == pytest.approx(1, abs=0.02)
    assert y[np.abs(x - 5) < 0.8].mean() == pytest.approx(0.25, abs=0.02)  # the top of a trapezium
    assert_allclose([bar.get_width() for bar in sobol.patches], [0.8, 0.2, 0.8, 0.2])
    assert_allclose(history.lines[0].get_ydata(), [1e-3, 1e-12])
    values = np.linalg.svd(solution.y @ solution.z.T, compute_uv=False)
    assert_allclose(singular.lines[0].get_ydata(), values / values[0])


def test_slices_and_the_mark_of_an_unconverged_result(draw, tmp_path):
    solution = linear_solution("tetra", status=Status.STAGNATED)
    figure = draw(solution, "--show", "mean", "--slice", "x=0.25", "--slice", "z=1", name="out.svg", status=3)
    assert [axes.get_title() for axes in figure.axes] == ["Mean, x = 0.25", "Mean, z = 1"]
    bands = figure.axes[0].collections[0]
    assert_allclose([bands.zmin, bands.zmax], [1.5, 2.5], rtol=1e-5)
    assert "NOT CONVERGED" in (tmp_path / "out.svg").read_text()


@pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")
def test_a_solution_that_is_zero_everywhere(draw):
    chaos = chaos_of({"a": Uniform()}, 1)
    zero = solution_of(
        np.zeros((4, 1)), [[1], [0]], chaos, record=mesh_record("quad"), residual=0.0, history=()
    )
    assert draw(zero).axes[1].get_title() == "Standard deviation: 0 everywhere"


def test_a_bare_system_gets_the_panels_that_it_has(draw):
    figure = draw(solution_of([[1.0]], [[1], [2]], None))
    assert [axes.get_title()[:11] for axes in figure.axes] == ["Convergence", "Singular va"]


@pytest.mark.parametrize("mesh", ["tetra", "hexahedron"])
@pytest.mark.parametrize("position", [0, 0.3, 1])
@pytest.mark.parametrize("axis", range(3))
def test_a_cut_covers_the_cube_once(mesh, axis, position):
    record = mesh_record(mesh)
    section = sections.cut(record.points, record.cells, axis, position)
    vertices = np.column_stack([section.values(coordinate) for coordinate in record.points.T])
    assert_allclose(vertices[:, axis], position, atol=1e-6)
    corners = vertices[:, section.axes][section.triangles]
    assert np.abs(np.linalg.det(corners[:, 1:] - corners[:, :1])).sum() / 2 == pytest.approx(1)
    with pytest.raises(InputError, match="misses the mesh"):
        sections.cut(record.points, record.cells, axis, position + 1.01)
