"""Exports, read back with VTK's own readers."""

import meshio
import numpy as np
import pytest
from mesh_support import FIRST_ORDER, SECOND_ORDER, unit_arrays, unit_mesh
from numpy.testing import assert_allclose, assert_array_equal
from result_support import MESHES, linear_solution, solution_of
from vtkmodules.util.numpy_support import numpy_to_vtk, vtk_to_numpy
from vtkmodules.vtkCommonCore import vtkPoints
from vtkmodules.vtkCommonDataModel import vtkPolyData
from vtkmodules.vtkFiltersCore import vtkProbeFilter
from vtkmodules.vtkFiltersVerdict import vtkCellSizeFilter
from vtkmodules.vtkIOXdmf2 import vtkXdmfReader
from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridReader

from lrsg_mpi import Diffusion, InputError, Mesh, solve
from lrsg_mpi.cli.main import main
from lrsg_mpi.output import sections
from lrsg_mpi.problems.mesh import grid_of
from lrsg_mpi.problems.problem import Record

FORMATS = ["vtu", "xdmf"]


def read_back(path):
    reader = vtkXMLUnstructuredGridReader() if path.suffix == ".vtu" else vtkXdmfReader()
    reader.SetFileName(str(path))
    reader.Update()
    grid = reader.GetOutputDataObject(0)
    data = grid.GetPointData()
    arrays = {data.GetArrayName(i): vtk_to_numpy(data.GetArray(i)) for i in range(data.GetNumberOfArrays())}
    return grid, arrays


def cell_sizes(grid, dim):
    sizes = vtkCellSizeFilter()
    sizes.SetInputData(grid)
    sizes.Update()
    return vtk_to_numpy(sizes.GetOutput().GetCellData().GetArray("Area" if dim == 2 else "Volume"))


@pytest.mark.parametrize("suffix", FORMATS)
@pytest.mark.parametrize("mesh", MESHES)
def test_every_cell_type_opens_after_its_folder_moved(tmp_path, mesh, suffix):
    (tmp_path / "here").mkdir()
    linear_solution(mesh).export(tmp_path / "here" / f"out.{suffix}")
    grid, arrays = read_back((tmp_path / "here").rename(tmp_path / "there") / f"out.{suffix}")

    points, cells = MESHES[mesh]
    coordinates = vtk_to_numpy(grid.GetPoints().GetData())
    assert_array_equal(coordinates[:, : len(points[0])], points)
    connectivity = vtk_to_numpy(grid.GetCells().GetConnectivityArray())
    assert_array_equal(connectivity, np.concatenate([np.ravel(block) for block in cells.values()]))
    assert np.abs(cell_sizes(grid, len(points[0]))).sum() == pytest.approx(2 if mesh == "mixed" else 1)
    x, y, _ = coordinates.T
    assert_allclose(arrays["mean"], 1 + y + 2 * x)
    assert_allclose(arrays["std"], np.sqrt((x**2 + 1) / 3))
    assert_allclose(arrays["sobol_first_a"], x**2 / (x**2 + 1))
    assert_allclose(arrays["sobol_total_b"], 1 / (x**2 + 1))


@pytest.mark.parametrize("suffix", FORMATS)
@pytest.mark.parametrize(
    "kind", ["triangle6", "quad9", "tetra10", "hexahedron27", "wedge", "pyramid", "mixed", "plate", "plate2"]
)
def test_vtk_and_meshio_read_every_element(tmp_path, kind, suffix):
    if kind.startswith("plate"):
        mesh = Mesh(*MESHES["mixed"]).with_order(2 if kind == "plate2" else 1)
    else:
        mesh = unit_mesh(kind)
    points, cells, path = grid_of(mesh).points, dict(grid_of(mesh).cells), tmp_path / f"Über.{suffix}"
    solution_of(points[:, :1], [[1]], None, record=Record("system", {}, {}, points, cells)).export(path)
    grid, arrays = read_back(path)
    assert cell_sizes(grid, points.shape[1]).sum() == pytest.approx(np.ptp(points, axis=0).prod())
    for found in (arrays, meshio.read(path).point_data):
        assert_allclose(found["mean"].ravel(), points[:, 0])
    section = sections.middle_cut(points, cells) if points.shape[1] == 3 else sections.whole(points, cells)
    corners = np.column_stack([section.values(points[:, axis]) for axis in section.axes])[section.triangles]
    area = np.abs(np.linalg.det(corners[:, 1:] - corners[:, :1])).sum() / 2
    assert area == pytest.approx(np.ptp(points, axis=0)[:2].prod(), rel=1e-5)


@pytest.mark.parametrize("suffix", FORMATS)
def test_awkward_names_stay_text(tmp_path, suffix):
    path = tmp_path / f" run 12:30 é&<.{suffix}"
    linear_solution(names=('k<"&">é', "bell\a")).export(path)
    assert {'sobol_first_k<"&">é', "sobol_total_bell\\x07"} < read_back(path)[1].keys()


@pytest.mark.parametrize("suffix", FORMATS)
def test_chosen_realisations_and_covariances(tmp_path, monkeypatch, suffix):
    monkeypatch.chdir(tmp_path)
    solution = linear_solution()
    solution.save("out.h5")
    (tmp_path / "cases.csv").write_text("b;a\n0,5;1\n-1;3\n")
    x, y = solution.points().T
    assert main(["export", "out.h5", f"out.{suffix}", "--parameters", "cases.csv", "--point", "0.5,0"]) == 0
    arrays = read_back(tmp_path / f"out.{suffix}")[1]
    assert_allclose([arrays["realisation_1"], arrays["realisation_2"]], [1.5 + y + x, y + 3 * x], atol=1e-14)
    assert_allclose(arrays["covariance_u(0.5, 0)"], (0.5 * x + 1) / 3)

    assert main(["export", "out.h5", f"random.{suffix}", "--samples", "3", "--seed", "8"]) == 0
    a, b = solution.sample_parameters(3, seed=8)[2]
    assert_allclose(read_back(tmp_path / f"random.{suffix}")[1]["realisation_3"], 1 + y + a * x + b)


def test_what_cannot_be_exported_writes_nothing(tmp_path):
    (tmp_path / "taken.xdmf.h5").write_text("mine")
    for solution, name, fields, message in (
        (linear_solution(), "taken.xdmf", {}, "--force"),
        (linear_solution(), "out.vtk", {}, r"\.vtu or \.xdmf"),
        (linear_solution(), "out.vtu", {"mean": np.ones(6)}, "is taken"),
        (linear_solution(), "out.vtu", {"short": np.ones(5)}, "each of 6 nodes"),
        (solution_of([[1.0]], [[1]], None), "out.vtu", {}, "no mesh"),
    ):
        with pytest.raises(InputError, match=message):
            solution.export(tmp_path / name, fields=fields)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]


@pytest.mark.parametrize("suffix", FORMATS)
@pytest.mark.parametrize("kind", FIRST_ORDER + SECOND_ORDER)
def test_vtk_interpolates_the_field_at_the_order_of_its_cells(tmp_path, kind, suffix):
    def field(at):
        return at[:, 0] - 2 * at[:, -1] + (kind in SECOND_ORDER) * (at[:, 0] ** 2 + 3 * at[:, 1] * at[:, -1])

    points, cells = unit_arrays(kind)
    record, dim = Record("system", {}, {}, points, dict(cells)), points.shape[1]
    solution_of(field(points)[:, None], [[1]], None, record=record).export(tmp_path / f"out.{suffix}")
    targets = np.random.default_rng(0).uniform(0.05, 0.95, (30, dim))
    places, probe = vtkPolyData(), vtkProbeFilter()
    places.SetPoints(vtkPoints())
    places.GetPoints().SetData(numpy_to_vtk(np.pad(targets, ((0, 0), (0, 3 - dim))), deep=True))
    probe.SetInputData(places)
    probe.SetSourceData(read_back(tmp_path / f"out.{suffix}")[0])
    probe.Update()
    assert_allclose(
        vtk_to_numpy(probe.GetOutput().GetPointData().GetArray("mean")), field(targets), atol=1e-4
    )


@pytest.mark.parametrize("suffix", FORMATS)
def test_the_flux_and_the_inputs_are_exported(tmp_path, monkeypatch, suffix):
    monkeypatch.chdir(tmp_path)
    solution = solve(Diffusion(level=2, terms=3, sigma=0.1))
    solution.save("out.h5")
    assert main(["export", "out.h5", f"out.{suffix}", "--flux", "--samples", "1", "--modes", "2"]) == 0
    (row,) = solution.sample_parameters(1)
    for arrays in (read_back(tmp_path / f"out.{suffix}")[1], meshio.read(f"out.{suffix}").point_data):
        assert_allclose(arrays["flux_mean"], np.pad(solution.flux_mean(), ((0, 0), (0, 1))))
        assert_allclose(arrays["flux_std"][:, :2], solution.flux_std())
        assert_allclose(arrays["flux_error"][:, :2], solution.flux_error())
        assert_allclose(arrays["flux_1"][:, :2], solution.evaluate_flux(row))
        assert_allclose(arrays["coefficient_1"].ravel(), solution.evaluate_coefficient(row))
        assert_allclose(arrays["mode_2"].ravel(), solution.field_modes()[:, 1])
        assert not {"mode_3", "sobol_total_xi3"} & arrays.keys()
    tensor = np.arange(100).reshape(25, 2, 2)
    solution.export(f"own.{suffix}", fields={"tensor": tensor})
    arrays = read_back(tmp_path / f"own.{suffix}")[1]
    assert_array_equal(arrays["tensor"].reshape(25, 3, 3)[:, :2, :2], tensor)
    assert "flux_mean" not in arrays


@pytest.mark.parametrize("suffix", FORMATS)
@pytest.mark.parametrize("components", [2, 4])
def test_the_components_of_a_system_stay_together(tmp_path, suffix, components):
    points, cells = unit_arrays("quad", 1)
    record = Record("system", {"components": components}, {}, points, dict(cells))
    rows = np.arange(4.0 * components)
    solution_of(rows[:, None], [[1]], None, record=record).export(tmp_path / f"out.{suffix}")
    for arrays in (
        read_back(tmp_path / f"out.{suffix}")[1],
        meshio.read(tmp_path / f"out.{suffix}").point_data,
    ):
        mean = (
            arrays["mean"] if "mean" in arrays else np.column_stack([arrays[f"mean:{k}"] for k in range(4)])
        )
        assert mean.shape == (4, max(components, 3))
        assert_array_equal(mean[:, :components].ravel(), rows)


def test_the_output_is_named_once_with_or_without_its_flag(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    solve(Diffusion(level=2, terms=1)).save("out.h5")
    for words in ("-o a.vtu", "--force b.vtu"):
        assert main(["export", "out.h5", *words.split()]) == 0
    for words in ("", "c.vtu -o d.vtu"):
        assert main(["export", "out.h5", *words.split()]) == 2
    assert sorted(path.name for path in tmp_path.glob("*.vtu")) == ["a.vtu", "b.vtu"]
