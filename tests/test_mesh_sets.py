"""Named sets in the layouts of FEniCSx, PETSc, Cubit, Abaqus/CAE and Nastran's preprocessors."""

import h5py
import meshio
import numpy as np
import pytest
from mesh_file_support import (
    MODELS,
    NAMES,
    NUMBERS,
    assert_same_mesh,
    refusal,
    tagged_blocks,
)

from lrsg_mpi import Mesh
from lrsg_mpi.fem.elements import CELL_TYPES, DIMENSIONS, ELEMENTS, of_order
from lrsg_mpi.readers.mesh_files import read_grid


def cells_and_facets(model):
    """The points, then for the cells and for the facets: their type, nodes and tags."""
    points, blocks = tagged_blocks(model)
    return points, *(
        (own[0][0], np.concatenate([n for _, n, _ in own]), np.concatenate([[t] * len(n) for _, n, t in own]))
        for own in ([b for b in blocks if b[2] > 10], [b for b in blocks if b[2] < 10])
    )


class Xdmf:
    def __init__(self, path):
        self.path, self.count = path, 0

    def item(self, values):
        self.count += 1
        with h5py.File(self.path.with_suffix(".h5"), "a") as file:
            file[f"/Mesh/{self.count}"] = values
        shape = " ".join(map(str, values.shape))
        return (
            f'<DataItem Dimensions="{shape}" Format="HDF">{self.path.stem}.h5:/Mesh/{self.count}</DataItem>'
        )

    def topology(self, kind, nodes):
        name = CELL_TYPES[kind].xdmf[1]
        options = f'TopologyType="{name}" NodesPerElement="{nodes.shape[1]}"'
        return f"<Topology {options}>{self.item(nodes)}</Topology>"

    def geometry(self, points):
        return f'<Geometry GeometryType="XYZ">{self.item(points)}</Geometry>'

    def tags(self, name, geometry, kind, nodes, tags):
        values = f'<Attribute Name="{name}" AttributeType="Scalar" Center="Cell">{self.item(tags[:, None])}'
        return f'<Grid Name="{name}">{geometry}{self.topology(kind, nodes)}{values}</Attribute></Grid>'

    def write(self, *grids, entities=""):
        self.path.write_text(
            f'<?xml version="1.0"?>\n<!DOCTYPE Xdmf SYSTEM "Xdmf.dtd" [{entities}]>\n'
            f'<Xdmf xmlns:xi="https://www.w3.org/2001/XInclude"><Domain>{"".join(grids)}</Domain></Xdmf>'
        )
        return self.path


SHARED_POINTS = """<xi:include xpointer="xpointer(/Xdmf/Domain/Grid[@Name='mesh']/Geometry)"/>"""


@pytest.mark.parametrize("model", ["tetra10", "hexahedron27"])
@pytest.mark.parametrize("apart", [False, True])
def test_dolfinx_keeps_tags_in_further_grids_or_a_file_without_points(tmp_path, model, apart):
    points, (kind, nodes, tags), facets = cells_and_facets(model)
    file, second = Xdmf(tmp_path / "mesh.xdmf"), Xdmf(tmp_path / "facets.xdmf")
    series = '<Grid Name="u" GridType="Collection" CollectionType="Temporal">{0}{0}</Grid>'.format(
        """<Grid Name="u" GridType="Uniform"><xi:include xpointer="xpointer(/Xdmf/Domain/Grid[@GridType="""
        """'Uniform'][1]/*[self::Topology or self::Geometry])"/><Time Value="0"/></Grid>"""
    )
    grids = [
        f'<Grid Name="mesh" GridType="Uniform">{file.topology(kind, nodes)}{file.geometry(points)}</Grid>',
        file.tags("cell_tags", SHARED_POINTS, kind, nodes[::-1], tags[::-1]),
        series,
        (second if apart else file).tags("facet_tags", SHARED_POINTS, *facets),
    ]
    boundaries = second.write(grids.pop()) if apart else None
    assert not apart or "only tags" in refusal(boundaries)
    assert_same_mesh(file.write(*grids), model, NUMBERS, boundaries)
    assert_same_mesh(
        file.path, model, ["cell_tags=11", "cell_tags=12", "facet_tags=2", "facet_tags=3"], boundaries
    )


@pytest.mark.parametrize("ending", ["xdmf", "vtu"])
def test_a_second_file_may_number_its_points_differently(tmp_path, ending):
    points, (kind, nodes, tags), (facet_type, facets, facet_tags) = cells_and_facets("tetra10")
    paths = tmp_path / f"mesh.{ending}", tmp_path / f"facets.{ending}"
    meshio.Mesh(points, {kind: nodes}, cell_data={"name_to_read": [tags]}).write(paths[0])
    used = np.unique(facets)[::-1]
    cells = {facet_type: len(used) - 1 - np.searchsorted(used[::-1], facets)}
    second = meshio.Mesh(points[used].astype(np.float32), cells, cell_data={"name_to_read": [facet_tags]})
    second.write(paths[1])
    assert_same_mesh(paths[0], "tetra10", NUMBERS, paths[1])
    assert Mesh.read(paths[0], boundaries=paths[1]).boundaries == ["2", "3"]
    second.points += 0.01
    second.write(paths[1])
    assert f"facets.{ending}: It has a node at" in refusal(*paths)


def test_fenics_refers_to_the_points_and_marks_the_rest_with_the_largest_number(tmp_path):
    points, cells, (kind, facets, tags) = cells_and_facets("tetra10")
    file = Xdmf(tmp_path / "a.xdmf")
    reference = '<Geometry Reference="XML">/Xdmf/Domain/Grid/Geometry</Geometry>'
    tags = np.append(tags.astype(np.uint64), np.uint64(2**64 - 1))
    rest = file.tags("f", reference, kind, np.vstack([facets, facets[:1]]), tags)
    assert_same_mesh(file.write(file.tags("f", file.geometry(points), *cells), rest), "tetra10", NUMBERS)


def test_petsc_names_its_data_by_an_entity_and_references(tmp_path):
    box = Mesh.box([[0, 1], [0, 2]], [2, 3])
    with h5py.File(tmp_path / "sol.h5", "w") as file:
        file["viz/topology/cells"], file["geometry/vertices"] = box.cells["quad"].astype(float), box.points
    items = [
        '<DataItem Name="cells" Format="HDF" NumberType="Float" Dimensions="6 4">',
        "\n&Heavy;:/viz/topology/cells\n</DataItem>",
        '<DataItem Name="vertices" Format="HDF" Dimensions="12 2">',
        "&Heavy;:/geometry/vertices</DataItem>",
    ]
    refer = '<DataItem Reference="XML">\n/Xdmf/Domain/DataItem[@Name="{}"]\n</DataItem>'.format
    grid = (
        f'<Grid Name="domain"><Topology TopologyType="Quadrilateral">{refer("cells")}</Topology>'
        f'<Geometry GeometryType="XY">{refer("vertices")}</Geometry><Attribute Name="u" Center="Cell">'
        '<DataItem ItemType="HyperSlab" Dimensions="6 1"/></Attribute></Grid>'
    )
    series = f'<Grid GridType="Collection" CollectionType="Temporal">{grid}{grid}</Grid>'
    mesh = Mesh.read(
        path := Xdmf(tmp_path / "sol.xmf").write(*items, series, entities='<!ENTITY Heavy "sol.h5">')
    )
    assert np.array_equal(mesh.points, box.points) and np.array_equal(mesh.cells["quad"], box.cells["quad"])
    (tmp_path / "sol.h5").unlink()
    assert "'sol.h5', which is not there" in refusal(path)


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


def sides_at(x, points, blocks, tables):
    """The element and the side, from 1, of each facet in the plane at `x`."""
    cells = [(of_order(kind, 1), cell) for kind, nodes, *_ in blocks for cell in nodes]
    return [
        (number, side)
        for number, (shape, cell) in enumerate(cells, 1)
        for side, corners in enumerate(tables[shape].split(), 1)
        if np.allclose(points[cell[[int(corner) - 1 for corner in corners]], 0], x)
    ]


PLANE_SIDES = {"triangle": "12 23 31", "quad": "12 23 34 41"}
EXODUS_SIDES = PLANE_SIDES | {"tetra": "124 234 143 132", "hexahedron": "1265 2376 3487 1584 1432 5678"}
EXODUS_SIDES |= {"wedge": "1254 2365 1463 132 456", "pyramid": "125 235 345 415 1432"}
ABAQUS_SIDES = PLANE_SIDES | {"tetra": "123 142 243 341", "hexahedron": "1234 5876 1562 2673 3784 4851"}
ABAQUS_SIDES |= {"wedge": "123 465 1452 2563 3641", "pyramid": "1234 152 253 354 451"}


def solid_blocks(model):
    points, blocks = tagged_blocks(model)
    blocks = [(kind, nodes, tag, NAMES[tag - 11]) for kind, nodes, tag in blocks if tag > 10]
    return points[:, : DIMENSIONS[blocks[0][0]]], blocks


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


def cae_deck(model, placement="", moved=lambda points: points):
    points, blocks = solid_blocks(model)
    lines = ["*Heading", "** Job name: a", "*Preprint, echo=NO", "*Part, name=Body", "*Node"]
    lines += [f"{7 * n + 7:7}, " + ", ".join(map(repr, p)) for n, p in enumerate(moved(points).tolist())]
    count = 0
    for kind, nodes, _, name in blocks:
        lines.append(
            f"*Element, type={'M3D' if kind == 'quad9' else f'DC{DIMENSIONS[kind]}D'}{nodes.shape[1]}"
        )
        for number, cell in enumerate((7 * nodes + 7).tolist(), count + 1):
            lines.append(
                ",\n".join(", ".join(map(str, part)) for part in ([number, *cell[:15]], cell[15:]) if part)
            )
        lines += [f'*Elset, elset="{name}", generate', f"{count + 1}, {count + len(nodes)}, 1"]
        count += len(nodes)
    lines += ["*Solid Section, elset=first, material=Steel", ",", "*End Part", "*Assembly, name=Assembly"]
    lines += ["*Instance, name=Body-1, part=BODY", placement, "*End Instance"]
    for name, x in (("inlet", 0), ("outlet", 2)):
        pairs = sides_at(x, points, blocks, ABAQUS_SIDES)
        sides = {side: [str(cell) for cell, own in pairs if own == side] for _, side in pairs}
        for side, cells in sides.items():
            lines += [f"*Elset, elset=_{name}_S{side}, internal, instance=Body-1", ", ".join(cells) + ","]
        lines += [f"*Surface, type=ELEMENT, name={name}", *(f"_{name}_S{side}, S{side}" for side in sides)]
    lines += ["*Surface, name=skin", "Body-1.first", "Body-1.SECOND,", "*End Assembly"]
    return "\n".join([*lines, "*Step", "*Node Output", "NT,", "*Element Output", "HFL,", "*End Step", ""])


@pytest.mark.parametrize("model", MODELS)
def test_abaqus_cae_with_a_part_sets_and_surfaces(tmp_path, model):
    (path := tmp_path / "Job-1.inp").write_text(cae_deck(model))
    grid = assert_same_mesh(path, model, NAMES)
    assert set(grid.regions) == {"first", "second", "Body-1.first", "Body-1.second"}
    assert {k: len(v) for k, v in grid.boundaries["skin"].items()} == {
        k: len(v) for k, v in grid.outer.items()
    }


def test_an_instance_is_moved_and_then_turned(tmp_path):
    def moved(points):  # the inverse of the placement
        return np.column_stack([points[:, 1] + 1, 1 - points[:, 0]]) - [5, 6]

    (tmp_path / "a.inp").write_text(cae_deck("plane", "5., 6., 0.\n1., 0., 0., 1., 0., 1., 90.", moved))
    assert_same_mesh(tmp_path / "a.inp", "plane", NAMES)


def test_abaqus_includes_and_two_instances_of_one_part(tmp_path):
    (tmp_path / "mesh").mkdir()
    (tmp_path / "mesh" / "nodes.txt").write_text("1, 0., 0.\n2, 1.\n3, 1.D0, 1.\n")
    deck = """*PART, NAME=p
    *NODE
    *INCLUDE, INPUT=mesh\\nodes.txt
    *NODE, NSET=top
    4, , 1.
    *ELEMENT, TYPE=CAX4R,
    ELSET=s
    1, 1, 2, 3, 4
    *END PART
    *INSTANCE, NAME=a, PART=p
    *END INSTANCE
    *INSTANCE, NAME=b, PART=p
    3., 0., 0.
    *END INSTANCE
    *NSET, NSET=edge
    b.3, b.top
    *TIE, NAME=glue
    """
    (path := tmp_path / "a.inp").write_text(deck)
    grid = read_grid(path)
    assert {name: cells.tolist() for name, cells in grid.regions.items()} == {
        "s": [0, 1],
        "a.s": [0],
        "b.s": [1],
    }
    assert sorted(grid.points[grid.boundaries["edge"]["line"][0]].tolist()) == [[3, 1], [4, 1]]
    assert "axisymmetric" in grid.warnings[0] and "*TIE" in grid.warnings[1]
    for old, new, named in [
        ("CAX4R", "U7", "'U7'"),
        ("*TIE", "*NGEN", "*NGEN"),
        ("mesh\\nodes.txt", "a.inp", "itself"),
    ]:
        path.write_text(deck.replace(old, new))
        assert named in refusal(path)


NASTRAN = """SOL 153
CEND
  SPC = 1
BEGIN BULK
$HMNAME PROP                   7"skin" 4
$ Elements and Element Properties for region : web
PSHELL  8       1       .1
CQUAD4  1       7       1       2       3       4       30.     .5
CTRIA3,2,8,2,5,3,0.
GRID    1               0.      0.      0.
GRID*   2                               .1+1            0.              *A
*A      0.
grid\t3\t\t10.-1\t1.D0
GRID,4,,,1.
GRID    5       2       1.      -90.    0.
CORD2C  2               1.      0.      0.      1.      0.      1.      +
+       1.      1.      0.
INCLUDE 'sets.bdf'
ENDDATA
"""


def test_nastran_fields_systems_names_and_sets(tmp_path):
    (tmp_path / "sets.bdf").write_text("SPC1    1       123     1       THRU    2       5\nSET3,4,ELEM,2\n")
    (path := tmp_path / "a.nas").write_text(NASTRAN)
    grid = read_grid(path)
    np.testing.assert_allclose(grid.points, [[0, 0], [1, 0], [1, 1], [0, 1], [2, 0]], atol=1e-15)
    assert {n: c.tolist() for n, c in grid.regions.items()} == {
        "web": [0],
        "8": [0],
        "set=4": [0],
        "skin": [1],
        "7": [1],
    }
    assert sorted(np.sort(grid.boundaries["spc=1"]["line"]).tolist()) == [[0, 1], [1, 4]]
    for old, new, named in [
        ("ENDDATA", "", "cut short"),
        ("CORD2C", "CORD1C", "CORD1C"),
        ("CTRIA3,2,8,2,5,3,0.", "CTRIA6,2,8,2,5,3,,4", "middle nodes"),
        ("GRID,4,,,1.", "GRID,4,,,x", "GRID on line 14"),
    ]:
        path.write_text(NASTRAN.replace(old, new))
        assert named in refusal(path)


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


def test_calculix_ignores_surplus_nodes_and_its_network_elements_are_no_cells(tmp_path):
    (tmp_path / "a.inp").write_text(
        "*NODE\n1,0,0\n2,1,0\n3,1,1\n4,0,1\n"
        "*ELEMENT,TYPE=CPS3\n1,1,2,3,1,2,\n2,1,3,4,3,4,\n*ELEMENT,TYPE=D\n3,0,1,2"
    )
    assert read_grid(tmp_path / "a.inp").cells["triangle"].tolist() == [[0, 1, 2], [0, 2, 3]]


def test_medit_with_counts_beside_keywords_and_references_on_vertices_only(tmp_path):
    (tmp_path / "a.mesh").write_text(
        'MeshVersionFormatted 1\nDimension 2 # plane\nIdentifier "Triangles"\nVertices 4\n'
        "0 0 5\n0.1 0 0\n1e-1 1E0 0\n0 1 5\nTriangles 2\n1 2 3 1\n1 3 4 2\nRequiredVertices 1 1\nEnd\n"
    )
    grid = read_grid(tmp_path / "a.mesh")
    assert grid.points[1, 0] == 0.1 and list(grid.regions) == ["1", "2"]
    assert np.sort(grid.boundaries["5"]["line"]).tolist() == [[0, 3]]
