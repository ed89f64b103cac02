"""Blocks, side sets and node sets of Exodus files, as Cubit writes them."""

import numpy as np
import pytest
from mesh_file_support import (
    MODELS,
    NUMBERS,
    PLANE_SIDES,
    assert_same_mesh,
    refusal,
    sides_at,
    solid_blocks,
)

from lrsg_mpi.fem.elements import ELEMENTS
from lrsg_mpi.readers.mesh_files import read_grid

EXODUS_ORDER = [*range(12), 16, 17, 18, 19, 12, 13, 14, 15, 26, 24, 25, 20, 21, 22, 23]
EXODUS_TYPES = {"tri": "TRI", "qua": "QUAD", "tet": "TETRA", "hex": "HEX", "wed": "WEDGE", "pyr": "PYRAMID"}


def write_exodus(
    path, points, blocks, side_sets, node_sets=None, form="NETCDF3_64BIT_OFFSET", types=EXODUS_TYPES
):
    """Blocks are (type, nodes, number, name); sets map (number, name) to members counted from 1."""
    import netCDF4

    with netCDF4.Dataset(path, "w", format=form) as file:

        def add(name, values, *dimensions):
            values = np.asarray(values)
            for dimension, length in zip(dimensions, values.shape, strict=True):
                if dimension not in file.dimensions:
                    file.createDimension(dimension, length)
            array = file.createVariable(name, "i4" if values.dtype.kind == "i" else values.dtype, dimensions)
            array[:] = values
            return array

        def declare(kind, dimension, keys):
            add(f"{kind}_prop1", [number for number, _ in keys], dimension).setncattr("name", "ID")
            add(f"{kind}_status", [1] * len(keys), dimension)
            names = np.array([name for _, name in keys], "S33").view("S1").reshape(-1, 33)
            add(f"{kind}_names", names, dimension, "len_name")

        file.setncatts({"api_version": np.float32(8), "version": np.float32(8), "title": "cubit"})
        file.setncatts({"floating_point_word_size": np.int32(8), "file_size": np.int32(1)})
        sizes = {"time_step": None, "len_string": 33, "num_dim": points.shape[1]}
        for name, size in (sizes | {"num_elem": sum(len(block[1]) for block in blocks)}).items():
            file.createDimension(name, size)
        file.createVariable("time_whole", "f8", ("time_step",))
        for axis, values in zip("xyz", points.T, strict=False):
            add(f"coord{axis}", values, "num_nodes")
        declare("eb", "num_el_blk", [block[2:] for block in blocks])
        for i, (kind, nodes, *_) in enumerate(blocks, 1):
            nodes = nodes[:, EXODUS_ORDER[: nodes.shape[1]]]
            connect = add(f"connect{i}", nodes + 1, f"num_el_in_blk{i}", f"num_nod_per_el{i}")
            connect.elem_type = f"{types[kind[:3]]}{nodes.shape[1]}"
        declare("ss", "num_side_sets", side_sets)
        for i, pairs in enumerate(side_sets.values(), 1):
            for name, column in zip(("elem", "side"), np.transpose(pairs), strict=True):
                add(f"{name}_ss{i}", column, f"num_side_ss{i}")
        if node_sets:
            declare("ns", "num_node_sets", node_sets)
            for i, nodes in enumerate(node_sets.values(), 1):
                add(f"node_ns{i}", nodes, f"num_nod_ns{i}")
    return path


def sides_by_vtk(path, count):
    """The nodes of the first side sets, as the Exodus library within VTK finds them."""
    import vtk
    from vtk.util.numpy_support import vtk_to_numpy

    reader = vtk.vtkExodusIIReader()
    reader.SetFileName(str(path))
    reader.UpdateInformation()
    for index in range(count):
        reader.SetSideSetArrayStatus(reader.GetSideSetArrayName(index), 1)
    reader.Update()
    sets = reader.GetOutput().GetBlock(4)
    return [sorted(vtk_to_numpy(sets.GetBlock(i).GetPoints().GetData()).tolist()) for i in range(count)]


@pytest.mark.parametrize("kind", [name for name, element in ELEMENTS.items() if element.dim > 1])
def test_every_side_of_every_exodus_cell_is_the_one_that_vtk_finds(tmp_path, kind):
    element = ELEMENTS[kind]
    count = sum(map(len, element.facets.values()))
    blocks = [(kind, np.arange(element.size)[None], 1, "")]
    sets = {(side, f"side {side}"): [(1, side)] for side in range(1, count + 1)}
    grid = read_grid(path := write_exodus(tmp_path / "a.e", element.nodes, blocks, sets))
    in_space = np.pad(grid.points, ((0, 0), (0, 3 - element.dim)))
    named = [grid.boundaries[name] for _, name in sets]
    found = [sorted(in_space[next(iter(sides.values()))[0]].tolist()) for sides in named]
    assert found == sides_by_vtk(path, count)
    assert grid.cells[kind].tolist() == [list(range(element.size))]


EXODUS_SIDES = PLANE_SIDES | {"tetra": "124 234 143 132", "hexahedron": "1265 2376 3487 1584 1432 5678"}
EXODUS_SIDES |= {"wedge": "1254 2365 1463 132 456", "pyramid": "125 235 345 415 1432"}


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("form", ["NETCDF3_64BIT_OFFSET", "NETCDF4_CLASSIC"])
def test_exodus_blocks_side_sets_and_node_sets(tmp_path, model, form):
    points, blocks = solid_blocks(model)
    blocks = [(kind, nodes, 10 * i, name) for i, (kind, nodes, _, name) in enumerate(blocks, 1)]
    sides = {
        (2, "inlet"): sides_at(0, points, blocks, EXODUS_SIDES),
        (3, ""): sides_at(2, points, blocks, EXODUS_SIDES),
    }
    nodes = {(2, "end"): 1 + np.flatnonzero(np.isclose(points[:, 0], 2))}
    path = write_exodus(tmp_path / "a.exo", points, blocks, sides, nodes, form)
    assert_same_mesh(path, model, ["first", "second", "inlet", "3"])
    assert_same_mesh(path, model, ["10", "second", "2", "nodeset=2"])
    assert_same_mesh(path, model, ["first", "second", "inlet", "end"])
    path.write_bytes(path.read_bytes()[:-40])
    assert "again" in refusal(path)


def test_a_side_of_triangles_in_space_that_could_mean_two_edges_is_warned_of(tmp_path):
    blocks = [("triangle", np.array([[0, 1, 2]]), 1, "")]
    grid = read_grid(write_exodus(tmp_path / "a.e", np.eye(3) * [1, 1, 0], blocks, {(1, ""): [(1, 3)]}))
    assert grid.boundaries["1"]["line"].tolist() == [[0, 1]] and "side 3" in grid.warnings[0]


@pytest.mark.parametrize(("quad", "offsets"), [("SHELL", (2, 2)), ("QUAD", (2, 0)), ("QUAD", (0, 0))])
def test_a_plane_mesh_in_space_counts_its_edges_after_a_shells_faces_or_not(tmp_path, quad, offsets):
    points, blocks = solid_blocks("plane")
    sides = {
        (number, ""): np.add(sides_at(x, points, blocks, EXODUS_SIDES), [0, offset])
        for number, x, offset in zip((2, 3), (0, 2), offsets, strict=True)
    }
    in_space, types = np.pad(points, ((0, 0), (0, 1))), EXODUS_TYPES | {"qua": quad}
    assert_same_mesh(write_exodus(tmp_path / "a.g", in_space, blocks, sides, types=types), "plane", NUMBERS)


@pytest.mark.parametrize("model", ["plane", "prisms", "pyramids"])
def test_quadrilaterals_and_hexahedra_with_repeated_nodes_are_the_other_shapes(tmp_path, model):
    repeats = {"triangle": "0122", "wedge": "01223455", "pyramid": "01234444", "tetra": "01223333"}
    points, blocks = solid_blocks(model)
    cells = np.concatenate(
        [nodes[:, list(map(int, repeats.get(kind, range(nodes.shape[1]))))] for kind, nodes, *_ in blocks]
    )
    shape = "quad" if model == "plane" else "hexahedron"
    sides = {
        (number, ""): [
            (cell, side)
            for cell, side in sides_at(x, points, [(shape, cells)], EXODUS_SIDES)
            if len({cells[cell - 1, int(corner) - 1] for corner in EXODUS_SIDES[shape].split()[side - 1]})
            >= points.shape[1]
        ]
        for number, x in ((2, 0), (3, 2))
    }
    first = sum(len(nodes) for _, nodes, tag, _ in blocks if tag == 11)
    layers = [(shape, cells[:first], 11, ""), (shape, cells[first:], 12, "")]
    assert_same_mesh(write_exodus(tmp_path / "a.e", points, layers, sides), model, NUMBERS)
