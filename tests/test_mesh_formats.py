"""The same meshes as Gmsh, VTK and meshio write them in every format."""

import sys

import meshio
import numpy as np
import pytest
from mesh_file_support import (
    EXPORTS,
    MODELS,
    NAMES,
    NUMBERS,
    answer,
    assert_same_mesh,
    refusal,
    tagged_blocks,
)

from lrsg_mpi import Mesh
from lrsg_mpi.fem.elements import DIMENSIONS
from lrsg_mpi.readers.mesh_files import read_grid

GMSH_EXPORTS = sorted(path for path in EXPORTS.iterdir() if path.suffix != ".msh")


def names_in(path):
    return NAMES if path.suffix in (".inp", ".med") else NUMBERS


@pytest.mark.parametrize("path", GMSH_EXPORTS, ids=lambda path: path.name)
def test_what_gmsh_exports_is_the_same_mesh(path):
    assert_same_mesh(path, path.stem, names_in(path))


@pytest.mark.parametrize("path", GMSH_EXPORTS, ids=lambda path: path.name)
def test_what_gmsh_exports_gives_the_same_answer(path):
    expected = answer(Mesh.read(path.with_suffix(".msh")), NAMES)
    assert answer(Mesh.read(path), names_in(path)) == pytest.approx(expected, rel=1e-6)


def meshio_mesh(model, array, keep=lambda tag: True):
    points, blocks = tagged_blocks(model)
    blocks = [block for block in blocks if keep(block[2])]
    tags = [np.full(len(nodes), tag, dtype=np.int32) for _, nodes, tag in blocks]
    return meshio.Mesh(points, [block[:2] for block in blocks], cell_data={array: tags})


@pytest.mark.parametrize("model", ["plane", "prisms", "pyramids", "tetra10", "hexahedron20"])
@pytest.mark.parametrize(
    ("name", "array", "options"),
    [
        ("a.vtk", "tag", {}),
        ("a.vtk", "tag", {"binary": False}),
        ("a.vtk", "tag", {"file_format": "vtk42"}),
        ("a.vtu", "tag", {"compression": "lzma"}),
        ("a.vtu", "tag", {"compression": None}),
        ("a.xdmf", "tag", {}),
        ("a.xdmf", "tag", {"data_format": "Binary"}),
        ("a.bdf", "nastran:ref", {}),
        ("a.bdf", "nastran:ref", {"point_format": "free"}),
    ],
)
def test_what_meshio_writes(tmp_path, model, name, array, options):
    meshio_mesh(model, array).write(tmp_path / name, **options)
    assert_same_mesh(tmp_path / name, model, NUMBERS)


@pytest.mark.parametrize("name", ["a.mesh", "a.meshb"])
@pytest.mark.parametrize("model", ["plane", "pyramids"])
def test_medit_from_meshio(tmp_path, model, name):
    meshio_mesh(model, "medit:ref").write(tmp_path / name)
    assert_same_mesh(tmp_path / name, model, NUMBERS)


@pytest.mark.parametrize("model", ["plane", "hexahedron20"])
def test_abaqus_from_meshio_with_node_sets_for_boundaries(tmp_path, model):
    mesh = meshio_mesh(model, "tag", lambda tag: tag > 10)
    mesh.cell_sets = {
        "first": [np.arange(len(mesh.cells[0])), []],
        "second": [[], np.arange(len(mesh.cells[1]))],
    }
    mesh.cell_sets = {name: list(map(np.array, parts)) for name, parts in mesh.cell_sets.items()}
    mesh.point_sets = {
        name: np.flatnonzero(mesh.points[:, 0] == x) for name, x in (("inlet", 0), ("outlet", 2))
    }
    mesh.write(tmp_path / "a.inp")
    assert not assert_same_mesh(tmp_path / "a.inp", model, NAMES).warnings


def test_exodus_and_med_from_meshio(tmp_path):
    mesh = meshio_mesh("plane", "tag", lambda tag: tag > 10)
    sides = {name: np.flatnonzero(mesh.points[:, 0] == x) for name, x in (("inlet", 0), ("outlet", 2))}
    meshio.Mesh(mesh.points, mesh.cells, point_sets=sides).write(tmp_path / "a.exo")
    assert_same_mesh(tmp_path / "a.exo", "plane", ("0", "1", "inlet", "outlet"))
    mesh.cell_data = {"cell_tags": [-tags for tags in mesh.cell_data["tag"]]}
    mesh.point_data = {"point_tags": 1 * (mesh.points[:, 0] == 0) + 2 * (mesh.points[:, 0] == 2)}
    mesh.cell_tags, mesh.point_tags = (
        {-11: ["first", "both"], -12: ["both", "second"]},
        {1: ["inlet"], 2: ["outlet"]},
    )
    mesh.write(tmp_path / "a.med")
    assert len(assert_same_mesh(tmp_path / "a.med", "plane", NAMES).regions["both"]) == 20


def vtk_grid(model, lagrange=False):
    import vtk
    from vtk.util.numpy_support import numpy_to_vtk

    codes = {"line": 3, "line3": 21, "triangle": 5, "triangle6": 22, "quad": 9, "quad8": 23, "quad9": 28}
    codes |= {"tetra": 10, "tetra10": 24, "hexahedron": 12, "hexahedron20": 25, "hexahedron27": 29}
    codes |= {"wedge": 13, "pyramid": 14}
    if lagrange:
        codes |= {"line3": 68, "triangle6": 69, "quad9": 70, "tetra10": 71, "hexahedron27": 72}
    points, blocks = tagged_blocks(model)
    grid, labels, tags = vtk.vtkUnstructuredGrid(), vtk.vtkStringArray(), vtk.vtkIntArray()
    grid.SetPoints(vtk.vtkPoints())
    grid.GetPoints().SetData(numpy_to_vtk(points, deep=True))
    for kind, nodes, tag in blocks:
        for cell in nodes.tolist():
            grid.InsertNextCell(codes[kind], len(cell), cell)
            labels.InsertNextValue(f"the {NAMES[NUMBERS.index(str(tag))]}")
            tags.InsertNextValue(tag)
    labels.SetName("part name")
    tags.SetName("tag")
    grid.GetCellData().AddArray(labels)
    grid.GetCellData().SetScalars(tags)
    grid.GetPointData().SetNormals(numpy_to_vtk(points, deep=True))
    grid.GetPointData().GetNormals().GetRange(-1)  # which the writers then keep as metadata
    title = vtk.vtkStringArray()
    title.SetName("title")
    title.InsertNextValue("A title of more than sixty-four characters needs a longer count in binary")
    grid.GetFieldData().AddArray(title)
    return grid


def write_with_vtk(data, path, *settings):
    import vtk

    writer = vtk.vtkDataSetWriter() if path.suffix == ".vtk" else vtk.vtkXMLUnstructuredGridWriter()
    if "version 4.2" in settings:
        writer = vtk.vtkUnstructuredGridWriter()
        writer.SetFileVersion(42)
    for setting in settings:
        getattr(writer, setting, str)()
    writer.SetInputData(data)
    writer.SetFileName(str(path))
    assert writer.Write()
    return path


VTK_FORMS = [
    ("a.vtu", "SetDataModeToAscii"),
    ("a.vtu", "SetDataModeToBinary SetCompressorTypeToNone"),
    ("a.vtu", "SetDataModeToBinary SetCompressorTypeToLZ4 SetHeaderTypeToUInt64"),
    ("a.vtu", "SetCompressorTypeToZLib SetByteOrderToBigEndian"),
    ("a.vtu", "EncodeAppendedDataOff SetCompressorTypeToLZMA"),
    ("a.vtu", "EncodeAppendedDataOff SetCompressorTypeToNone"),
    ("a.vtk", "SetFileTypeToASCII"),
    ("a.vtk", "SetFileTypeToBinary"),
]


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize(("name", "settings"), VTK_FORMS)
def test_what_vtk_writes(tmp_path, model, name, settings):
    path = write_with_vtk(vtk_grid(model), tmp_path / name, *settings.split())
    assert_same_mesh(path, model, NUMBERS)
    assert_same_mesh(path, model, [f"the {name}" for name in NAMES])


@pytest.mark.parametrize("setting", ["SetFileTypeToASCII", "SetFileTypeToBinary"])
def test_the_older_legacy_format(tmp_path, setting):
    path = write_with_vtk(vtk_grid("pyramids"), tmp_path / "a.vtk", "version 4.2", setting)
    assert_same_mesh(path, "pyramids", NUMBERS)


@pytest.mark.parametrize("model", ["plane2", "tetra10", "hexahedron27"])
def test_lagrange_cells_in_version_2(tmp_path, model):
    path = write_with_vtk(vtk_grid(model, lagrange=True), tmp_path / "a.vtu")
    assert_same_mesh(path, model, NUMBERS)


def test_the_order_of_middle_nodes_is_found_in_thin_curved_cells(tmp_path):
    points, blocks = tagged_blocks("hexahedron27")
    radius, angle = 1 + 1e-3 * points[:, 1], 0.7 * points[:, 0]
    bent = np.column_stack([radius * np.cos(angle), radius * np.sin(angle), 5 * points[:, 2]]) + 1e4
    cells = np.concatenate([nodes for kind, nodes, _ in blocks if DIMENSIONS[kind] == 3])
    shuffled = cells[:, [*range(8), *np.random.default_rng(0).permutation(range(8, 27))]]
    meshio.write_points_cells(tmp_path / "a.vtu", bent, {"hexahedron27": shuffled})
    assert np.array_equal(read_grid(tmp_path / "a.vtu").cells["hexahedron27"], cells)


@pytest.mark.parametrize("counts", [(4, 3, 1), (4, 3, 2)])
@pytest.mark.parametrize("form", ["image", "rectilinear", "structured", "unstructured"])
def test_pixels_voxels_and_lattices(tmp_path, counts, form):
    import vtk

    image = vtk.vtkImageData()
    image.SetDimensions(*counts)
    image.SetSpacing(0.5, 2, 3)
    image.SetOrigin(1, 1, 0)
    if form == "rectilinear":
        data = vtk.vtkRectilinearGrid()
        data.SetDimensions(*counts)
        for axis, count, start, step in zip("XYZ", counts, (1, 1, 0), (0.5, 2, 3), strict=True):
            values = vtk.vtkDoubleArray()
            for index in range(count):
                values.InsertNextValue(start + step * index)
            getattr(data, f"Set{axis}Coordinates")(values)
    elif form == "image":
        data = image
    else:
        converter = vtk.vtkImageDataToPointSet() if form == "structured" else vtk.vtkAppendFilter()
        converter.SetInputData(image)
        converter.Update()
        data = converter.GetOutput()
    mesh = Mesh.read(write_with_vtk(data, tmp_path / ("a.vtu" if form == "unstructured" else "a.vtk")))
    dim = 1 + counts[2]
    box = Mesh.box([[1, 2.5], [1, 5], [0, 3]][:dim], [3, 2, 1][:dim])
    assert np.array_equal(mesh.points, box.points) and str(mesh.cells) == str(box.cells)


def test_polygonal_data(tmp_path):
    import vtk

    surface = vtk.vtkGeometryFilter()
    surface.SetInputData(vtk_grid("plane"))
    surface.Update()
    assert_same_mesh(write_with_vtk(surface.GetOutput(), tmp_path / "a.vtk"), "plane", NUMBERS)


def test_pieces_are_joined(tmp_path):
    pieces = []
    for name, tags in (("a.vtu", (2, 11)), ("b.vtu", (3, 12))):
        mesh = meshio_mesh("plane", "tag", tags.__contains__)
        used = np.unique(np.concatenate([b.data.ravel() for b in mesh.cells]))
        cells = [(block.type, np.searchsorted(used, block.data)) for block in mesh.cells]
        meshio.Mesh(mesh.points[used], cells, cell_data=mesh.cell_data).write(tmp_path / name)
        head, piece = (tmp_path / name).read_text().split("</Piece>")[0].split("<Piece")
        pieces.append(f"<Piece{piece}</Piece>")
    (tmp_path / "c.vtu").write_text(head + "".join(pieces) + "</UnstructuredGrid></VTKFile>")
    (tmp_path / "c.pvtu").write_text(
        '<VTKFile type="PUnstructuredGrid"><PUnstructuredGrid><Piece Source="a.vtu"/><Piece Source="b.vtu"/>'
        "</PUnstructuredGrid></VTKFile>"
    )
    for name in ("c.vtu", "c.pvtu"):
        assert len(assert_same_mesh(tmp_path / name, "plane", NUMBERS).points) == 20


def test_whole_numbers_at_the_nodes_mark_boundaries(tmp_path):
    mesh = meshio_mesh("plane", "tag", lambda tag: tag > 10)
    mesh.point_data = {"side": 1 * (mesh.points[:, 0] == 0) + 2 * (mesh.points[:, 0] == 2)}
    mesh.write(tmp_path / "a.vtu")
    grid = assert_same_mesh(tmp_path / "a.vtu", "plane", ("11", "12", "side=1", "side=2"))
    assert list(grid.boundaries["side=0"]) == ["vertex"]


@pytest.mark.parametrize(
    ("code", "size", "named"),
    [
        (6, 4, "triangle strip"),
        (7, 5, "polygon with 5"),
        (26, 15, "wedge15"),
        (69, 10, "triangle with 10 nodes"),
    ],
)
def test_unsupported_cells_are_named_not_dropped(tmp_path, code, size, named):
    cells = f"CELLS 2 {size + 5}\n3 0 1 2\n{size}{' 1' * size}\nCELL_TYPES 2\n5 {code}\n"
    head = (
        "# vtk DataFile Version 3.0\n\nASCII\nDATASET UNSTRUCTURED_GRID\nPOINTS 3 float\n0 0 0 1 0 0 0 1 0\n"
    )
    (tmp_path / "a.vtk").write_text(head + cells)
    assert named in refusal(tmp_path / "a.vtk")


@pytest.mark.parametrize(
    ("name", "text", "named"),
    [
        ("a.msh", '(1 "meshio 5.3.5")\n(2 2)\n', "Fluent"),
        ("a.mesh", "MFEM mesh v1.0\ndimension\n2\n", "MFEM"),
        ("a.vtu", '<VTKFile type="PolyData"><PolyData/></VTKFile>', "PolyData"),
        ("a.inp", "4 1 0 0 0\n1 0 0 0\n", "not an Abaqus mesh"),
        ("a.dat", "x y\n1 2\n", "not a Nastran mesh"),
    ],
)
def test_other_formats_under_these_endings_are_named(tmp_path, name, text, named):
    (tmp_path / name).write_text(text)
    assert named in refusal(tmp_path / name)


def test_a_missing_package_is_named_with_its_extra(tmp_path, monkeypatch):
    packed = write_with_vtk(vtk_grid("plane"), tmp_path / "a.vtu", "SetCompressorTypeToLZ4")
    meshio_mesh("plane", "tag").write(tmp_path / "a.exo")
    monkeypatch.setitem(sys.modules, "lz4.block", None)
    monkeypatch.setitem(sys.modules, "netCDF4", None)
    for path, package in ((packed, "lz4"), (tmp_path / "a.exo", "netCDF4")):
        assert package in refusal(path) and "lrsg-mpi[meshes]" in refusal(path)


@pytest.mark.parametrize("ending", ["inp", "bdf", "mesh", "vtk"])
def test_a_file_that_ends_before_its_quadrilaterals_is_refused_or_warned_of(tmp_path, ending):
    text = (EXPORTS / f"plane.{ending}").read_text()
    start = {"inp": "*ELEMENT, type=CPS4", "bdf": "CQUAD4", "mesh": "Quadrilaterals", "vtk": "\n4 "}[ending]
    (path := tmp_path / f"a.{ending}").write_text(text[: text.index(start)])
    assert "CELLS" in refusal(path) if ending == "vtk" else "cut short" in read_grid(path).warnings[0]


@pytest.mark.parametrize("ending", ["inp", "bdf", "mesh", "vtk"])
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_text_formats_as_windows_saves_them(tmp_path, ending, encoding):
    path = tmp_path / f"Ü 1.{ending}"
    path.write_text((EXPORTS / f"plane.{ending}").read_text(), encoding, newline="\r\n")
    assert_same_mesh(path, "plane", names_in(path))
