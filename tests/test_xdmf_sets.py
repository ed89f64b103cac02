"""Named sets in the XDMF layouts of FEniCSx, FEniCS and PETSc."""

import h5py
import meshio
import numpy as np
import pytest
from mesh_file_support import (
    NUMBERS,
    assert_same_mesh,
    refusal,
    tagged_blocks,
)

from lrsg_mpi import Mesh
from lrsg_mpi.fem.elements import CELL_TYPES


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
