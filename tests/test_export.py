"""Exports, read back with VTK's own readers."""

import meshio
import numpy as np
import pytest
from mesh_support import unit_mesh
from numpy.testing import assert_allclose, assert_array_equal
from result_support import MESHES, linear_solution, solution_of
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkFiltersVerdict import vtkCellSizeFilter
from vtkmodules.vtkIOXdmf2 import vtkXdmfReader
from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridReader

from lrsg_mpi import InputError, Mesh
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
    section = sections.middle_cut(points, cells) if points.shape[1] == 3 else sections.whole(cells)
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
