"""What the pictures show, read from their figures."""

from itertools import combinations

import numpy as np
import pytest
from matplotlib.figure import Figure
from matplotlib.image import imread
from matplotlib.text import Text
from mesh_support import SECOND_ORDER, unit_arrays
from numpy.testing import assert_allclose
from result_support import chaos_of, linear_solution, mesh_record, solution_of
from scipy import stats

from lrsg_mpi import (
    Convection,
    Derived,
    Dirichlet,
    InputError,
    Maximum,
    Mesh,
    PDEProblem,
    PointSource,
    PointValue,
    RandomField,
    Status,
    Uniform,
    solve,
)
from lrsg_mpi.cli.main import main
from lrsg_mpi.output import sections
from lrsg_mpi.output.distribution_charts import smooth_density
from lrsg_mpi.output.surface_view import SurfaceView


@pytest.fixture
def draw(tmp_path, monkeypatch):
    """Runs `lrsg plot` and returns the figure."""
    figures, save = [], Figure.savefig
    monkeypatch.setattr(Figure, "savefig", lambda self, *a, **k: (figures.append(self), save(self, *a, **k)))
    monkeypatch.chdir(tmp_path)

    def run(solution, *arguments, name="out.png", status=0):
        solution.save("out.h5", force=True)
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
    assert y[1:] @ np.diff(x) == pytest.approx(1, abs=0.02)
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


@pytest.mark.parametrize("kind", SECOND_ORDER)
def test_a_second_order_field_is_drawn_between_its_nodes(kind):
    points, cells = unit_arrays(kind, 1)
    parts = (
        [sections.whole(points, cells)]
        if points.shape[1] == 2
        else [sections.cut(points, cells, 2, 0.3), sections.surface(points, cells)]
    )
    for section in parts:
        centres = section.values(points)[section.triangles].mean(axis=1)
        drawn = section.values(points[:, 0] ** 2)[section.triangles].mean(axis=1)
        assert_allclose(drawn, centres[:, 0] ** 2, atol=4e-3)  # straight between the nodes, it is 0.06 off


def test_a_view_shows_the_nearest_surface():
    cube, (cells,) = mesh_record("hexahedron").points, mesh_record("hexahedron").cells.values()
    points = np.vstack([cube, cube * [1, 1, 0.5] + [3, 0, 0]])
    surface = sections.surface(points, {"hexahedron": np.vstack([cells, cells + 8])})
    view = SurfaceView(points, surface, 0, 0)
    assert view.covered.mean() > 0.99
    x, z = view.pixels(points[:, 0]), view.pixels(points[:, 2])
    assert_allclose(x[np.abs(z - 0.5) > 0.01], np.where(z < 0.5, 4, 1)[np.abs(z - 0.5) > 0.01])
    assert z.mean() == pytest.approx(0.5, abs=0.01)
    assert [view.place_of(np.array([1, 0.5, height]))[1] for height in (0.2, 0.8)] == [False, True]


@pytest.mark.parametrize("law", [stats.norm(293, 1e-3), stats.uniform(2e-9, 1e-9), stats.lognorm(1)])
def test_a_density_is_smooth_and_keeps_edges_and_peaks(law):
    where, density = smooth_density(np.sort(law.rvs(100_000, random_state=1)))
    inside = slice(12, -12)
    assert_allclose(density[inside], law.pdf(where[inside]), atol=0.05 * law.pdf(where).max())


def words_of(axes):
    """The texts in a panel, as they are drawn."""
    hidden = {
        id(label)
        for part in (axes, *axes.child_axes)
        for axis in (part.xaxis, part.yaxis)
        for tick in (*axis.majorTicks, *axis.minorTicks)
        if tick not in axis._update_ticks() or not part.axison
        for label in (tick.label1, tick.label2)
    }
    return [t for t in axes.findobj(Text) if t.get_visible() and t.get_text() and id(t) not in hidden]


def test_a_thin_board_gets_units_marks_and_limits_without_collisions(draw):
    problem = PDEProblem(
        Mesh.box([[0, 0.2], [0, 0.0016]], [8, 1]),
        coefficient=20,
        field=RandomField("separable-exponential", 2, 0.1, terms=2),
        point_sources=[PointSource([0.1, 0.0008], 50)],
        boundary={"top": Convection("film_coefficient_of_the_upper_side", 293), "left": Dirichlet(300)},
        variables={"film_coefficient_of_the_upper_side": Uniform(10, 20)},
        quantities=[
            *(PointValue(f"thermocouple {k}", [0.1 + 0.005 * k, 0.001], unit="K") for k in (1, 2)),
            Maximum("peak", unit="K"),
            Derived("film", "film_coefficient_of_the_upper_side", unit="W/(m² K)"),
        ],
    )
    solution = solve(problem)
    panels = ["mean", "flux", "density", "sobol", "eigenvalues", "coefficient", "modes"]
    line = ["--line", "0,0.001", "0.25,0.001"]
    figure = draw(solution, "--show", *panels, *line, "--exceed", "17.5", "--unit", "length=m")
    by_title = {axes.get_title(): axes for axes in figure.axes}
    words = {title: {text.get_text() for text in words_of(axes)} for title, axes in by_title.items()}
    assert {"K", "x (m)", "thermocouple 1", "thermocouple 2", "source"} < words["Mean"]
    assert "the field" in words["Total Sobol indices (%)"]
    assert any(text.startswith("P(> 17.5) = 2") for text in words["Density of film"])
    assert not any("P(" in text for text in words["Density of peak"])
    band = figure.axes[-1]
    x, mean = band.lines[0].get_data()
    assert np.isnan(mean[x > 0.201]).all()
    assert mean[150] == pytest.approx(solution.at((0.125, 0.001)).mean())
    outline = band.collections[0].get_paths()[0].vertices
    quantiles = solution.at((0.125, 0.001)).quantile([0.05, 0.95]).value
    assert_allclose(np.sort(outline[outline[:, 0] == x[150], 1]), quantiles, atol=0.02 * np.ptp(quantiles))
    texts = [
        (text.get_text(), text.get_window_extent())
        for axes in figure.axes
        for text in words_of(axes)
        if not text.get_rotation() % 90
    ]
    assert [(a, b) for (a, first), (b, second) in combinations(texts, 2) if first.overlaps(second)] == []


def test_a_part_shows_its_surface_and_a_cut(draw):
    figure = draw(linear_solution("tetra"), "--show", "mean")
    assert [axes.get_title() for axes in figure.axes] == ["Mean, surface", "Mean, z = 0.5"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--show line", "--line"),
        ("--line 5,5 6,6", "no length"),
        ("--view 0,0", "2D"),
        ("--exceed nan", "finite"),
        ("--show flux", "matrices"),
    ],
)
def test_what_cannot_be_drawn_is_refused(tmp_path, capsys, arguments, message):
    linear_solution().save(tmp_path / "out.h5")
    assert main(["plot", str(tmp_path / "out.h5"), "-o", str(tmp_path / "out.png"), *arguments.split()]) == 2
    assert message in capsys.readouterr().err
    assert not (tmp_path / "out.png").exists()
