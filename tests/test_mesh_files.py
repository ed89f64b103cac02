"""Mesh files as Gmsh, meshio and editors save them."""

import os
import re
from pathlib import Path

import meshio
import numpy as np
import pytest
from pde_support import CUBE, MESHES, direct, quantities

from lrsg_mpi import Dirichlet, Flux, InputError, Integral, Mesh, PDEProblem, PointValue
from lrsg_mpi.problems.mesh import grid_of

OTHERS = Path(os.environ.get("LRSG_TEST_MESHES", Path(__file__).parents[2] / "shared" / "meshes"))


def assert_solves_two_layers(path, names=("acier trempé", "12", "entrée", "3")):
    """A flux of 6 through a = 2 on [0, 1] and a = 3 on [1, 2]: u is piecewise linear, so exact."""
    first, second, inlet, outlet = names
    problem = PDEProblem(
        Mesh.read(path),
        diffusion={first: 2, second: 3},
        boundary={inlet: Dirichlet(1), outlet: Flux(6)},
        quantities=[PointValue("end", [2, 0.3]), Integral("left", {first: 1}), Integral("whole")],
    )
    found = {name: values[0] for name, values in quantities(problem).items()}
    assert found == pytest.approx({"end": 6, "left": 2.5, "whole": 7.5})


@pytest.mark.parametrize(
    "form", [path.stem[6:] for path in sorted(MESHES.glob("plate-[24]*")) if "22-saveall" not in path.name]
)
def test_every_form_that_gmsh_saves(form):
    assert_solves_two_layers(MESHES / f"plate-{form}.msh")


@pytest.mark.parametrize("version", ["22", "41"])
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_encodings_and_line_ends(tmp_path, version, encoding):
    path = tmp_path / "pièce 1.MSH"
    path.write_bytes(
        (MESHES / f"plate-{version}.msh").read_text("utf-8").replace("\n", "\r\n").encode(encoding)
    )
    assert_solves_two_layers(path)


def test_names_by_number_in_another_case_and_with_decomposed_accents():
    assert_solves_two_layers(MESHES / "plate-41.msh", (11, 12, 2, 3))
    assert_solves_two_layers(MESHES / "plate-41.msh", ("ACIER TREMPE\u0301", "12", "Entre\u0301e", "3"))


def test_node_numbers_with_gaps_in_any_order_keep_the_order_of_the_file(tmp_path):
    head, nodes, middle, cells, tail = re.split(
        r"(?<=\$Nodes\n20\n)|(?=\$EndNodes)|(?<=\$Elements\n\d\d\n)|(?=\$EndElements)",
        (MESHES / "plate-22.msh").read_text("utf-8"),
    )

    def renumbered(lines, columns):
        rows = [line.split() for line in lines]
        for row in rows:
            row[columns] = [str(10**10 + int(tag) * 7 % 23 * 1000) for tag in row[columns]]
        return "".join(" ".join(row) + "\n" for row in rows)

    nodes, cells = (
        renumbered(nodes.splitlines()[::-1], slice(1)),
        renumbered(cells.splitlines(), slice(5, None)),
    )
    path = tmp_path / "gaps.msh"
    path.write_text(head + nodes + middle + cells + tail, "utf-8")
    assert_solves_two_layers(path)
    assert np.array_equal(Mesh.read(path).points, Mesh.read(MESHES / "plate-22.msh").points[::-1])


def test_an_unused_node_keeps_its_row_and_the_range_of_the_solution():
    mesh = Mesh.read(MESHES / "plate-22-saveall.msh")
    solution = direct(PDEProblem(mesh, boundary={"all": Dirichlet("-1 - x")}))[:, 0]
    assert mesh.points[6].tolist() == [5, 5] and solution[6] == -3
    assert np.delete(solution, 6) == pytest.approx(-1 - np.delete(mesh.points[:, 0], 6))


def test_groups_lost_by_saveall_are_explained():
    with pytest.raises(InputError, match="SaveAll"):
        direct(PDEProblem(Mesh.read(MESHES / "plate-22-saveall.msh"), boundary={"walls": Dirichlet()}))


def labelled_plate(array_name):
    grid = grid_of(Mesh.read(MESHES / "plate-41.msh"))
    blocks = [*(("line", grid.boundaries[tag]["line"]) for tag in "23"), *grid.cells.items()]
    labels = [np.full(len(nodes), tag) for tag, (_, nodes) in zip((2, 3, 11, 12), blocks, strict=True)]
    return meshio.Mesh(np.pad(grid.points, ((0, 0), (0, 1))), blocks, cell_data={array_name: labels})


@pytest.mark.parametrize(
    ("name", "options"),
    [("a.vtu", {}), ("a.vtu", {"binary": False}), ("a.xdmf", {}), ("a.xdmf", {"data_format": "XML"})],
)
def test_vtu_and_xdmf_name_their_parts_by_a_cell_array(tmp_path, name, options):
    labelled_plate("marker").write(tmp_path / name, **options)
    assert_solves_two_layers(tmp_path / name, (11, 12, 2, 3))


def test_several_label_arrays_are_told_apart_by_name(tmp_path):
    plate = labelled_plate("marker")
    plate.cell_data["other"] = [labels * 0 for labels in plate.cell_data["marker"]]
    plate.write(tmp_path / "a.vtu")
    assert_solves_two_layers(tmp_path / "a.vtu", [f"marker={tag}" for tag in (11, 12, 2, 3)])


@pytest.mark.parametrize("cell_type", ["tetra", "hexahedron"])
@pytest.mark.parametrize("form", ["gmsh22", "gmsh", "vtu", "xdmf"])
def test_solids_without_groups_that_meshio_wrote(tmp_path, cell_type, form):
    box = Mesh.box(CUBE, 2, cell_type=cell_type)
    path = tmp_path / f"solid.{'msh' if 'gmsh' in form else form}"
    meshio.write_points_cells(path, box.points, box.cells, file_format=form)
    mesh = Mesh.read(path)
    assert np.array_equal(mesh.points, box.points) and np.array_equal(
        mesh.cells[cell_type], box.cells[cell_type]
    )


@pytest.mark.parametrize("form", ["41", "41-binary", "22", "22-binary"])
def test_a_file_cut_anywhere_is_refused(tmp_path, form):
    data, path = (MESHES / f"plate-{form}.msh").read_bytes(), tmp_path / "cut.msh"
    for length in range(0, len(data) - 2, 61):
        path.write_bytes(data[:length])
        with pytest.raises(InputError, match=r"cut\.msh: .*again"):
            grid_of(Mesh.read(path))


@pytest.mark.parametrize("form", ["41", "41-binary", "22", "22-binary"])
def test_damage_gives_a_sound_mesh_or_a_message(tmp_path, form):
    data, path = (MESHES / f"plate-{form}.msh").read_bytes(), tmp_path / "damaged.msh"
    random, refused = np.random.default_rng(3), 0
    for at in random.integers(0, len(data), 80):
        patch = [b"", b"9", b"-", b" 7 ", b"x", b"\xff\x7f"][random.integers(6)]
        path.write_bytes(data[:at] + patch + data[at + random.integers(3) :])
        try:
            mesh = Mesh.read(path)
            assert np.isfinite(mesh.points).all() and sum(map(len, mesh.cells.values())) >= 20
        except InputError as error:
            refused += "damaged.msh" in str(error)
    assert refused > 20


@pytest.mark.parametrize("name", ["a.vtu", "a.xdmf"])
def test_truncated_xml_is_refused_quietly(tmp_path, capsys, name):
    path = tmp_path / name
    labelled_plate("marker").write(path)
    path.write_bytes(path.read_bytes()[:-150])
    with pytest.raises(InputError, match="cannot be read"):
        grid_of(Mesh.read(path))
    assert capsys.readouterr().out == ""


def test_vtu_with_lagrange_cells_of_first_order_in_utf_16(tmp_path):
    path = tmp_path / "a.vtu"
    labelled_plate("marker").write(path, binary=False)
    head, types = path.read_text().split('Name="types"')
    types = re.sub(r"(?m)^(3|5|9)$", lambda code: {"3": "68", "5": "69", "9": "70"}[code[0]], types, count=24)
    path.write_text(head + 'Name="types"' + types, "utf-16", newline="\r\n")
    assert meshio.read(path).cells[-1].type == "VTK_LAGRANGE_QUADRILATERAL"
    assert_solves_two_layers(path, (11, 12, 2, 3))


@pytest.mark.skipif(not OTHERS.is_dir(), reason="LRSG_TEST_MESHES names no folder of other people's meshes")
def test_other_peoples_meshes_agree_with_meshio_and_pass_the_patch_test():
    paths = sorted(OTHERS.glob("*.msh"))
    assert paths
    for path in paths:
        mesh, theirs = Mesh.read(path), meshio.gmsh.read(path)
        assert np.array_equal(mesh.points, theirs.points[:, : mesh.points.shape[1]])
        assert all(np.array_equal(block, theirs.cells_dict[name]) for name, block in mesh.cells.items())
        assert set(theirs.field_data) <= {*mesh.regions, *mesh.boundaries}
        solution = direct(PDEProblem(mesh, boundary={"all": Dirichlet("x - 2*y")}))
        assert solution[:, 0] == pytest.approx(mesh.points[:, 0] - 2 * mesh.points[:, 1])
