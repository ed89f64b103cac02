"""Write the examples' meshes into meshes/. Needs Gmsh's Python package: pip install gmsh."""

from collections.abc import Callable
from pathlib import Path

import gmsh

FOLDER = Path(__file__).parent / "meshes"
Corner = tuple[float, float, float]


def name_inside(name: str, dim: int, low: Corner, high: Corner) -> None:
    """Make a physical group of the entities within a box."""
    slack = 1e-5
    found = gmsh.model.getEntitiesInBoundingBox(*(x - slack for x in low), *(x + slack for x in high), dim)
    gmsh.model.addPhysicalGroup(dim, [tag for _, tag in found], name=name)


def aquifer() -> None:
    """A valley aquifer in metres: a river on the west, hills on the east, a clay lens and a well."""
    shapes = gmsh.model.occ
    outline = [(0, 0), (700, -60), (1000, 100), (1000, 500), (550, 680), (0, 600)]
    corners = [shapes.addPoint(x, y, 0) for x, y in outline]
    sides = [shapes.addLine(a, b) for a, b in zip(corners, corners[1:] + corners[:1], strict=True)]
    valley = shapes.addPlaneSurface([shapes.addCurveLoop(sides)])
    inside = [(2, shapes.addDisk(280, 380, 0, 130, 80)), (2, shapes.addRectangle(595, 245, 0, 10, 10))]
    _, (whole, lens, well) = shapes.fragment([(2, valley)], inside)
    shapes.synchronize()
    for name, parts in (("sand", set(whole) - {*lens, *well}), ("clay", lens), ("well", well)):
        gmsh.model.addPhysicalGroup(2, [tag for _, tag in parts], name=name)
    name_inside("river", 1, (0, 0, 0), (0, 600, 0))
    name_inside("hills", 1, (1000, 100, 0), (1000, 500, 0))
    gmsh.model.mesh.setSize(gmsh.model.getEntities(0), 50)
    gmsh.model.mesh.setSize(gmsh.model.getBoundary(well, recursive=True), 8)
    gmsh.model.mesh.generate(2)


def bracket() -> None:
    """An angle bracket in metres, with a hole in its arm, on a thermal pad."""
    shapes = gmsh.model.occ
    foot, arm = shapes.addBox(0, 0, 0.004, 0.06, 0.04, 0.008), shapes.addBox(0, 0, 0.004, 0.008, 0.04, 0.056)
    angle, _ = shapes.fuse([(3, foot)], [(3, arm)])
    body, _ = shapes.cut(angle, [(3, shapes.addCylinder(-0.001, 0.02, 0.035, 0.01, 0, 0, 0.009))])
    _, (metal, pad) = shapes.fragment(body, [(3, shapes.addBox(0.02, 0, 0, 0.04, 0.04, 0.004))])
    shapes.synchronize()
    for name, parts in (("metal", metal), ("pad", pad)):
        gmsh.model.addPhysicalGroup(3, [tag for _, tag in parts], name=name)
    name_inside("sink", 2, (0.02, 0, 0), (0.06, 0.04, 0))
    name_inside("heater", 2, (0, 0, 0.06), (0.008, 0.04, 0.06))
    gmsh.option.setNumber("Mesh.MeshSizeMax", 0.006)
    gmsh.model.mesh.generate(3)


def sink() -> None:
    """A chip between a board and a finned heat sink, in metres. A layer of paste joins it to the sink."""
    shapes, side = gmsh.model.occ, 0.04
    base = shapes.addBox(0, 0, 0.003, side, side, 0.004)
    fins = [(3, shapes.addBox(0.0095 * number, 0, 0.007, 0.002, side, 0.025)) for number in range(5)]
    metal, _ = shapes.fuse([(3, base)], fins)
    others = [
        shapes.addBox(0.014, 0.014, 0.0028, 0.012, 0.012, 0.0002),
        shapes.addBox(0.014, 0.014, 0.0016, 0.012, 0.012, 0.0012),
        shapes.addBox(0, 0, 0, side, side, 0.0016),
    ]
    _, pieces = shapes.fragment(metal, [(3, tag) for tag in others])
    shapes.synchronize()
    for name, parts in zip(("sink", "paste", "chip", "board"), pieces, strict=True):
        gmsh.model.addPhysicalGroup(3, [tag for _, tag in parts], name=name)
    name_inside("underside", 2, (0, 0, 0), (side, side, 0))
    name_inside("fins", 2, (0, 0, 0.007), (side, side, 0.032))
    gmsh.model.mesh.setSize(gmsh.model.getEntities(0), 0.012)
    gmsh.model.mesh.setSize(gmsh.model.getBoundary(pieces[1] + pieces[2], False, recursive=True), 0.003)
    gmsh.model.mesh.generate(3)


def write(build: Callable[[], None]) -> None:
    gmsh.initialize()
    gmsh.option.setNumber("General.Terminal", 0)
    build()
    FOLDER.mkdir(exist_ok=True)
    gmsh.write(str(FOLDER / f"{build.__name__}.msh"))
    gmsh.finalize()


if __name__ == "__main__":
    write(aquifer)
    write(bracket)
    write(sink)
