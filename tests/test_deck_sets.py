"""Named sets in the text decks of Abaqus/CAE, CalculiX, Nastran's preprocessors and Medit."""

import numpy as np
import pytest
from mesh_file_support import (
    MODELS,
    NAMES,
    PLANE_SIDES,
    assert_same_mesh,
    refusal,
    sides_at,
    solid_blocks,
)

from lrsg_mpi.fem.elements import DIMENSIONS
from lrsg_mpi.readers.mesh_files import read_grid

ABAQUS_SIDES = PLANE_SIDES | {"tetra": "123 142 243 341", "hexahedron": "1234 5876 1562 2673 3784 4851"}
ABAQUS_SIDES |= {"wedge": "123 465 1452 2563 3641", "pyramid": "1234 152 253 354 451"}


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
