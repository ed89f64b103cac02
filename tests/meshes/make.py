"""Write a plate in each form that Gmsh can save, and some solids. Needs Gmsh's Python package.

The plate is [0, 2] x [0, 1]: triangles on the left and quadrilaterals on the right.
"""

import os
from pathlib import Path

import gmsh

FORMS = {
    "plate-41": {},
    "plate-41-binary": {"Binary": 1},
    "plate-41-saveall": {"SaveAll": 1, "SaveParametric": 1},
    "plate-22": {"MshFileVersion": 2.2},
    "plate-22-binary": {"MshFileVersion": 2.2, "Binary": 1},
    "plate-22-saveall": {"MshFileVersion": 2.2, "SaveAll": 1},  # Gmsh drops the groups here
    "plate-41-partitioned": {"NbPartitions": 2},
    "plate-22-partitioned": {"MshFileVersion": 2.2, "NbPartitions": 2},
    "plate-second-order": {"ElementOrder": 2, "MeshSizeFactor": 4},
    "plate-40": {"MshFileVersion": 4.0},
    "plate-22-parametric": {"MshFileVersion": 2.2, "SaveParametric": 1},
    "plate-22-parametric-binary": {"MshFileVersion": 2.2, "SaveParametric": 1, "Binary": 1},
}
SECOND = {"ElementOrder": 2}
EXPORTS = ["msh", "inp", "bdf", "mesh", "med", "vtk"]
NOT_IN_MEDIT = ["pyramids", "prisms"]  # Gmsh 4.15 crashes on these


def plate():
    shapes = gmsh.model.geo
    for x, y in [(0, 0), (1, 0), (2, 0), (2, 1), (1, 1), (0, 1), (5, 5)]:  # the last is in no cell
        shapes.addPoint(x, y, 0, 0.5)
    for ends in [(1, 2), (2, 3), (3, 4), (4, 5), (5, 6), (6, 1), (2, 5)]:
        shapes.addLine(*ends)
    shapes.addPlaneSurface([shapes.addCurveLoop([1, 7, 5, 6])])
    shapes.addPlaneSurface([shapes.addCurveLoop([7, -4, -3, -2])])  # clockwise
    shapes.mesh.setRecombine(2, 2)
    shapes.synchronize()
    for dim, entities, tag, name in [
        (2, [1, 2], 10, "plate"),
        (2, [1], 11, "acier trempé"),
        (2, [2], 12, ""),
        (1, [1, 2, 3, 4, 5, 6], 1, "walls"),
        (1, [6], 2, "entrée"),
        (1, [-3], 3, ""),
        (1, [7], 4, "seam"),
        (0, [3], 1, "corner"),
    ]:
        gmsh.model.addPhysicalGroup(dim, entities, tag, name)


def solid(*layers):
    """The box [0, 2] x [0, 1] x [0, 1], with the given cells in each half."""
    shapes = gmsh.model.geo
    corners = [shapes.addPoint(0, y, z, 2) for y, z in [(0, 0), (1, 0), (1, 1), (0, 1)]]
    edges = [shapes.addLine(corners[k - 1], corners[k]) for k in range(4)]
    faces = [shapes.addPlaneSurface([shapes.addCurveLoop(edges)])]
    for edge in edges:
        shapes.mesh.setTransfiniteCurve(edge, 2)
    if layers[0] == "hexahedra":
        shapes.mesh.setTransfiniteSurface(faces[0])
        shapes.mesh.setRecombine(2, faces[0])
    volumes = []
    for cells in layers:
        swept = {"numElements": [1], "recombine": True} if cells != "tetrahedra" else {}
        (_, face), (_, volume), *_ = shapes.extrude([(2, faces[-1])], 1, 0, 0, **swept)
        faces.append(face)
        volumes.append(volume)
    shapes.synchronize()
    for dim, entity, tag, name in [
        (3, volumes[0], 11, "first"),
        (3, volumes[1], 12, "second"),
        (2, faces[0], 2, "inlet"),
        (2, faces[2], 3, "outlet"),
    ]:
        gmsh.model.addPhysicalGroup(dim, [entity], tag, name)


def two_layers():
    """The plate with one group for each entity, which is all that some formats hold."""
    plate()
    gmsh.model.removePhysicalGroups()
    for name in ("acier trempé", "entrée"):
        gmsh.model.removePhysicalName(name)
    for dim, entity, tag, name in [
        (2, 1, 11, "first"),
        (2, 2, 12, "second"),
        (1, 6, 2, "inlet"),
        (1, 3, 3, "outlet"),
    ]:
        gmsh.model.addPhysicalGroup(dim, [entity], tag, name)


MODELS = {
    "plane": (two_layers, {}),
    "plane2": (two_layers, SECOND | {"MeshSizeFactor": 4}),
    "pyramids": (lambda: solid("hexahedra", "tetrahedra"), {}),
    "prisms": (lambda: solid("prisms", "tetrahedra"), {}),
    "tetra10": (lambda: solid("tetrahedra", "tetrahedra"), SECOND),
    "hexahedron20": (lambda: solid("hexahedra", "hexahedra"), SECOND | {"SecondOrderIncomplete": 1}),
    "hexahedron27": (lambda: solid("hexahedra", "hexahedra"), SECOND),
}


def write(model, options, *names):
    gmsh.initialize()
    gmsh.option.setNumber("General.Terminal", 0)
    for option, value in options.items():
        gmsh.option.setNumber(f"Mesh.{option}", value)
    model()
    gmsh.model.mesh.generate(3)
    if "NbPartitions" in options:
        gmsh.model.mesh.partition(options["NbPartitions"])
    for name in names:
        gmsh.write(name)
    gmsh.finalize()


if __name__ == "__main__":
    os.chdir(Path(__file__).parent)
    for form, options in FORMS.items():
        write(plate, options, f"{form}.msh")
    Path("exports").mkdir(exist_ok=True)
    for name, (model, options) in MODELS.items():
        # Physical numbers in place of the entities', and Nastran's large fields.
        options = options | {"SaveElementTagType": 2, "BdfFieldFormat": 2}
        endings = [ending for ending in EXPORTS if ending != "mesh" or name not in NOT_IN_MEDIT]
        write(model, options, *(f"exports/{name}.{ending}" for ending in endings))
