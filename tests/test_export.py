"""Exports, read back with VTK's own readers."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from result_support import MESHES, linear_solution, solution_of
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkFiltersVerdict import vtkCellSizeFilter
from vtkmodules.vtkIOXdmf2 import vtkXdmfReader
from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridReader

from lrsg_mpi import InputError
from lrsg_mpi.cli.main import main

FORMATS = ["vtu", "xdmf"]


def read_back(path):
    reader = vtkXMLUnstructuredGridReader() if path.suffix == ".vtu" else vtkXdmfReader()
    reader.SetFileName(str(path))
    reader.Update()
    grid = reader.GetOutputDataObject(0)
    data = grid.GetPointData()
    arrays = {data.GetArrayName(i): vtk_to_numpy(data.GetArray(i)) for i in range(data.GetNumberOfArrays())}
    return grid, arrays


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
    sizes = vtkCellSizeFilter()
    sizes.SetInputData(grid)
    sizes.Update()
    size = sizes.GetOutput().GetCellData().GetArray("Area" if len(points[0]) == 2 else "Volume")
    assert np.abs(vtk_to_numpy(size)).sum() == pytest.approx(2 if mesh == "mixed" else 1)
    x, y, _ = coordinates.T
    assert_allclose(arrays["mean"], 1 + y + 2 * x)
    assert_allclose(arrays["std"], np.sqrt((x**2 + 1) / 3))
    assert_allclose(arrays["sobol_first_a"], x**2 / (x**2 + 1))
    assert_allclose(arrays["sobol_total_b"], 1 / (x**2 + 1))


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
